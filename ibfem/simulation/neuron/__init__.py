"""Simulations on the segments of NEURON cells."""
