"""Makes the order of imports free where DOLFINx comes from the wheel `dolfinx-solver-real`.

That wheel's libraries need libmpi but have no path to it, so they load only after mpi4py has found
it. NEURON loads the system's MPI, which mpi4py would then take for the wheel's.

ibfem-startup.pth imports this in every Python process, so it loads nothing until one of those
packages does, and leaves any other DOLFINx alone.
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

        if not util.find_spec("dolfinx_solver"):
            return
        if name == "neuron.hoc":
            os.environ.setdefault("NEURON_INIT_MPI", "0")
        else:
            import_module("mpi4py.MPI")


sys.meta_path.insert(0, _MpiFirst)
