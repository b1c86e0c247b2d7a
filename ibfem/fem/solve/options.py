"""PETSc's options: which solver each one reaches, and whether it was used."""

import re
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

from petsc4py import PETSc

from ibfem.errors import InputError
from ibfem.fem import compat

OUTER = "ibfem_"
COARSE = "ibfem_coarse_"
CHECK = "residual_check_"
"""Of the solvers that judge a step's residual where options may have weakened the others."""

_REPORTING = re.compile(r"monitor|view|converged_reason|^(log|options|info|malloc|on_error)(_|$)")


@contextmanager
def held(options: Mapping[str, object]) -> Iterator[None]:
    """Keep `options` in PETSc's database, which solvers read as late as their first solve."""
    database: Any = PETSc.Options()
    before = {name: database[name] for name in options if database.hasName(name)}
    for name, value in options.items():
        database[name] = value
    try:
        yield
    finally:
        for name in options:
            del database[name]
        for name, value in before.items():
            database[name] = value


class Options:
    """Those of `solver.petsc_options` and of PETSC_OPTIONS, until `cleanup` is closed."""

    def __init__(self, stated: Mapping[str, object], comm: Any, cleanup: ExitStack) -> None:
        self._cleanup = cleanup.enter_context(ExitStack())
        stated = {name.lstrip("-"): value for name, value in stated.items()}
        self._logs = stated.get("log_view", False) is not False
        self._whole_run = cleanup
        if "log_view" in stated:  # PETSc itself looks for it only when the process starts
            cleanup.enter_context(_logging(stated.pop("log_view"), comm))
        self._cleanup.enter_context(held(stated))
        self._own = dict(stated)
        self._names = {name: [name] for name in stated}
        self.given: dict[str, Any] = PETSc.Options().getAll() | stated
        self.tuned = not all(map(_REPORTING.search, self.given))
        """Whether any option may change what a solver returns."""

    def log_steps_apart(self) -> None:
        """In `log_view`, what follows is a stage of its own."""
        if self._logs:
            stage = PETSc.Log.Stage("Steps")
            stage.push()
            self._whole_run.callback(stage.pop)

    def set_aside(self) -> None:
        """PETSc has one database, which other simulations and the user's own solvers read too."""
        self._cleanup.close()

    @contextmanager
    def in_force(self) -> Iterator[None]:
        """For a while, after `set_aside`."""
        with held(dict(self._own)), self._cleanup:
            yield

    def pass_bare(self, prefix: str, pattern: str = "") -> None:
        """Let the options without a prefix that match reach the solvers with this one."""
        copies = {
            prefix + name: value
            for name, value in self.given.items()
            if re.match(pattern, name)
            and not name.startswith(OUTER)
            and prefix + name not in self.given
        }
        self._cleanup.enter_context(held(copies))
        self._own |= copies
        for name, names in self._names.items():
            names += [prefix + name] * (prefix + name in copies)

    def refuse_unused(self, solver: object) -> None:
        for name, names in self._names.items():
            if not any(map(compat.option_was_used, names)):
                raise InputError(
                    f"solver.petsc_options: PETSc did not use '{name}'. Check its spelling, and "
                    f"that it applies to this solver: {solver}. An option that PETSc reads only "
                    "when it starts goes in the variable PETSC_OPTIONS"
                )


@contextmanager
def _logging(where: object, comm: Any) -> Iterator[None]:
    """`where` is as on PETSc's command line: nothing, or [ascii]:FILE[:FORMAT]."""
    if where is False:
        yield
        return
    kind, path, form = [*("" if where is True else str(where)).split(":"), "", ""][:3]
    formats = PETSc.Viewer.Format
    if kind not in ("", "ascii") or (form and not hasattr(formats, form.upper())):
        raise InputError(
            f"solver.petsc_options: log_view is '{where}', but must be \"\" or, as in "
            '":log.txt" or ":log.csv:ascii_csv", a file and perhaps a format'
        )
    try:
        viewer = PETSc.Viewer().createASCII(path or "stdout", comm=comm)
    except PETSc.Error:
        raise InputError(f"solver.petsc_options: log_view cannot write {path}") from None
    viewer.pushFormat(getattr(formats, form.upper() or "DEFAULT"))
    PETSc.Log.begin()
    yield
    PETSc.Log.view(viewer)  # collective, so not after an error that only some ranks met
    viewer.destroy()
