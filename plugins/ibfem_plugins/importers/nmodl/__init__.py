"""NEURON's .mod files as channel models. They are interpreted, and nothing in them is executed."""

from ibfem_plugins.importers.nmodl.channel import load_channel

__all__ = ["load_channel"]
