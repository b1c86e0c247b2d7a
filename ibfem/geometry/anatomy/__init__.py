"""The parts of a reconstructed spine or dendrite. docs/anatomy.md states the method."""
