"""Where a network's processes run on a mesh, and how fast."""
