"""Triangles, and the names given to sets of them, from a file of surfaces or of volume elements."""

from pathlib import Path

import numpy as np

from ibfem.errors import InputError
from ibfem.formats.surfaces.abaqus import read_abaqus
from ibfem.formats.surfaces.libraries import read_by_library
from ibfem.formats.surfaces.mdl import read_mdl
from ibfem.formats.surfaces.mesh import MAX_TRIANGLES, Mesh, refuse_large_file
from ibfem.formats.surfaces.plain import read_obj, read_off

__all__ = ["MAX_TRIANGLES", "Mesh", "is_skeleton", "is_surface", "read_mesh"]

# meshio's readers refuse quads and colours in OFF, and lose OBJ's groups and Abaqus's surfaces.
_READERS = {".off": read_off, ".obj": read_obj, ".inp": read_abaqus, ".mdl": read_mdl}


def is_skeleton(path: Path) -> bool:
    return path.suffix.lower() == ".swc"


def is_surface(path: Path) -> bool:
    """Whether the file gives a shape in 3D, as opposed to a table of points in a plane."""
    if is_skeleton(path) or path.suffix.lower() in _READERS:
        return True
    import meshio

    # Tecplot claims .dat, but among users that is a table of numbers.
    return path.suffix.lower() in {*meshio.extension_to_filetypes, ".vtp"} - {".dat"}


def read_mesh(path: Path) -> Mesh:
    refuse_large_file(path)
    mesh = _READERS.get(path.suffix.lower(), read_by_library)(path)
    if not (np.abs(mesh.points) < 1e30).all():
        raise InputError(f"{path} has a coordinate that is not a finite number; export it again")
    return mesh
