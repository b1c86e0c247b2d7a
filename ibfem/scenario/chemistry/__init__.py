"""From buffers, pumps and reaction models to one list of solutes and one of processes."""
