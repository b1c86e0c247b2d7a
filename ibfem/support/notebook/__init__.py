"""What the displays in Jupyter are built from. They load nothing and need no server."""
