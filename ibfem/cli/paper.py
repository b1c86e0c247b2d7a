"""`ibfem paper`."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from ibfem.cli import options
from ibfem.cli.ensemble import Workers
from ibfem.support import stack


class Part(StrEnum):
    figures = "figures"
    claims = "claims"
    scripted = "scripted"
    variations = "variations"
    thin = "thin"
    thin_variations = "thin_variations"


def paper(
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder to write.")],
    parts: Annotated[
        list[Part] | None, typer.Option("--part", help="Only this part; may be repeated.")
    ] = None,
    resume: options.Resume = False,
    workers: Workers = None,
) -> None:
    """Redraw the paper's figures and test its claims. All of it takes about two core-hours."""
    stack.require_solver()
    from mpi4py import MPI

    from ibfem.studies.paper.making import Study

    Study(out, resume, workers).make(parts or Part)
    if MPI.COMM_WORLD.rank == 0:
        print(out)
