"""Makes the order of imports free.

The libraries of the wheel `dolfinx-solver-real` need libmpi but have no path to it, so they load
only after mpi4py has found it. NEURON loads the system's MPI, which mpi4py would then take for the
wheel's. Any other DOLFINx may load an HDF5 that h5py's wheel would then take for its own.

ibfem-startup.pth imports this in every Python process, so it loads nothing until one of those
packages does.
"""

import os
import sys


class _MpiFirst:
    @staticmethod
    def find_spec(name: str, path: object = None, target: object = None) -> None:
        # Inner modules, so that merely asking whether a package is installed starts no MPI.
        if name not in ("dolfinx.cpp", "petsc4py.lib", "neuron.hoc"):
            return
        from importlib import import_module, util

        from_wheel = util.find_spec("dolfinx_solver")
        if name == "neuron.hoc":
            if from_wheel:
                os.environ.setdefault("NEURON_INIT_MPI", "0")
        elif from_wheel:
            import_module("mpi4py.MPI")
        elif any(os.path.isdir(f"{folder}/h5py.libs") for folder in sys.path):  # noqa: PTH112
            import_module("h5py")


sys.meta_path.insert(0, _MpiFirst)
