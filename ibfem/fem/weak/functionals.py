"""Plugins' readings: functionals of the fields, as columns of the traces."""

from collections.abc import Mapping, Sequence

import numpy as np

from ibfem.errors import InputError, PluginError
from ibfem.fem.weak.symbols import Compiled, Symbols
from ibfem.mechanisms.terms import Reading
from ibfem.support.blame import blame


class Functionals:
    def __init__(self, readings: Sequence[Reading], at: Symbols, taken: Sequence[str]) -> None:
        """`taken` has the names of the other columns."""
        self._at = at
        self._owners: dict[str, str] = {}
        self._forms: dict[str, Compiled] = {}
        for reading in readings:
            with blame(reading, "stating its columns"):
                forms = reading.columns(at)
                if not (isinstance(forms, Mapping) and forms):
                    raise InputError('columns() must return named forms, as in {"Ca_amol": form}')
                for name, stated in forms.items():
                    if not (isinstance(name, str) and name.strip() and name.isprintable()):
                        raise InputError(f"{name!r} cannot name a column; use one line of text")
                    if name in (*taken, *self._owners):
                        raise InputError(f"there is a column '{name}' already; choose another name")
                    self._owners[name] = reading.name
                    if (form := at.checked(stated, f"the column {name}")) is not None:
                        self._forms[name] = Compiled(form, at)
        self.columns = list(self._owners)
        self._rows = sorted({row for form in self._forms.values() for row in form.rows})

    def read(self, time_ms: float) -> list[float]:
        self._at.load(self._rows, time_ms)
        totals = self._at.space.scalars([compiled.form for compiled in self._forms.values()])
        values = dict(zip(self._forms, totals.tolist(), strict=True))
        for name in (name for name, value in values.items() if not np.isfinite(value)):
            raise PluginError(
                f"plugin {self._owners[name]}: the column {name} is not finite at {time_ms:g} ms. "
                "Look for a division by zero, or a root or logarithm of what is not positive"
            )
        return [values.get(name, 0.0) for name in self.columns]
