"""Importing the packages that only an extra installs."""

import os
import sys
from importlib import import_module
from types import ModuleType

from ibfem.errors import InstallError


def import_neuron(module: str = "neuron", purpose: str = "this") -> ModuleType:
    """Import `neuron` or one of its modules, without its own MPI and its graphics."""
    # Any other value makes NEURON load the system's MPI beside DOLFINx's, which can crash.
    os.environ.setdefault("NEURON_INIT_MPI", "0")
    if sys.platform == "linux" and "DISPLAY" not in os.environ:  # it would print a warning
        os.environ.setdefault("NEURON_MODULE_OPTIONS", "-nogui")
    try:
        return import_module(module)
    except ImportError as error:
        raise InstallError(
            f"{purpose} needs NEURON, which {sys.executable} cannot import ({error}). Install "
            'the extra neuron: pip install ".[neuron]" in a clone of ibfem, or pip install '
            '"neuron>=9"'
        ) from None
