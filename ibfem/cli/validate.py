"""`ibfem validate`."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from ibfem.cli import options
from ibfem.errors import InputError
from ibfem.support import stack


class Case(StrEnum):
    eberhardt = "eberhardt"
    nanodomain = "nanodomain"
    double_layer = "double_layer"
    cable = "cable"
    cox = "cox"


def validate(
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder to write.")],
    cases: Annotated[
        list[Case] | None, typer.Option("--case", help="Only this case; may be repeated.")
    ] = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Reproduce published cases and closed forms. Cox's takes ten minutes, and the rest two."""
    stack.require_solver()
    from mpi4py import MPI

    from ibfem.studies.validation import making

    if MPI.COMM_WORLD.size > 1:
        raise InputError("validate runs on one rank; start it without mpiexec")
    for verdict in making.validate(out, map(str, cases or Case), overwrite):
        print(verdict, flush=True)
