"""Setting a field by hand, so that Poisson's equation and the audit still hold."""

from numbers import Real
from typing import Any

import numpy as np

from ibfem.errors import InputError, unknown
from ibfem.fem.fields import Fields
from ibfem.units import Millimolar, Millivolts

_MOST_MM, _MOST_MV = 1e4, 500.0
_CLEAR_KT = 1e-3


def set_field(
    fields: Fields, name: str, value: Any, region: str | None, counter_ion: str | None
) -> None:
    """Nothing changes unless all is well. Every rank makes the same call."""
    e, plan = fields.electrolyte, fields.plan
    names = [*(f"{solute.name}_mM" for solute in plan.network.solutes), "potential_mV"]
    if name not in names:
        raise InputError(unknown("field to set", str(name), names))
    new, row = e.state.copy(), names.index(name)
    if row == len(e.valences):
        _set_potential(fields, new, value, region)
    else:
        _set_concentration(fields, new, row, value, region)
    if counter_ion is not None:
        _balance(fields, new, counter_ion, row)

    # What charge is left over goes to the fixed background, as it does for the stated values.
    before, after = np.zeros((2, e.partition.size))
    for state, excess in (e.state, before), (new, after):
        e.assembler.poisson_residual(e.valences, state[:-1], e.fixed_charge, state[-1], excess)
    volumes = e.assembler.volumes
    moved = np.divide(after - before, volumes, np.zeros_like(after), where=e.partition.is_owned)
    e.partition.fill_ghosts(moved)
    e.fixed_charge[:] -= moved
    added = e.partition.sum((new - e.state)[:-1] @ (volumes * e.partition.is_owned))
    e.state[:] = new
    fields.jumped(added)


def _set_potential(fields: Fields, new: np.ndarray, value: Any, region: str | None) -> None:
    if not fields.plan.thin:
        raise InputError(
            "a barrier's potential follows from its double layers, and cannot be set; add a "
            "voltage_clamp for a step, or state time.initial"
        )
    wanted, shares, _ = _read(fields, value, region, Millivolts)
    _refuse(fields, ~(abs(wanted) <= _MOST_MV), f"be finite and within {_MOST_MV:g} mV of zero")
    new[-1] += shares * (wanted / fields.plan.thermal_mV - new[-1])


def _set_concentration(
    fields: Fields, new: np.ndarray, row: int, value: Any, region: str | None
) -> None:
    wanted, shares, as_stored = _read(fields, value, region, Millimolar)
    _refuse(fields, ~np.isfinite(wanted) | (wanted < 0), "be finite and not negative")
    _refuse(fields, wanted > np.maximum(_MOST_MM, 10 * new[row]), "lie below 10 M; check its unit")
    reached = _reached(fields, row)
    if as_stored:  # no more gets into a barrier than the highest concentration could push there
        highest = fields.partition.max(wanted.max())[0]
        wanted = np.minimum(wanted, np.maximum(highest * reached, new[row]))
    else:
        wanted = wanted * reached
    shares[fields.stepper.sweep.held] *= row not in fields.electrolyte.mobile
    new[row] = shares * wanted + (1 - shares) * new[row]


def _reached(fields: Fields, row: int) -> np.ndarray:
    """Boltzmann's factor in a barrier and its double layer, against the bulk on that side."""
    e, labels = fields.electrolyte, fields.membrane.labels
    energy = e.barriers[row].copy()
    if not fields.plan.thin:
        for label in range(len(fields.plan.bodies) + 1):
            side, clear = labels == label, e.barriers[row] < _CLEAR_KT
            if (bulk := e.region(side & clear)).volume:
                above = e.potential[side & ~clear] - bulk.means(e.potential)[0]
                energy[side & ~clear] += e.valences[row] * above
    return np.exp(-np.minimum(energy, 300))


def _balance(fields: Fields, new: np.ndarray, name: str, row: int) -> None:
    e, counter = fields.electrolyte, fields.plan.network.index(name, "counter_ion")
    if row in (counter, len(e.valences)) or not e.valences[counter]:
        raise InputError(f"counter_ion is for a concentration, and is another ion; not {name}")
    change = (new[row] - e.state[row]) * e.valences[row] / e.valences[counter]
    new[counter] -= change * _reached(fields, counter) / _reached(fields, row)
    free = e.barriers[counter] < 1
    _refuse(fields, (new[counter] < 0) & free, f"leave some {name}; choose another counter_ion")
    new[counter] = np.where(new[counter] < 0, e.state[counter], new[counter])


def _read(
    fields: Fields, value: Any, region: str | None, unit: Any
) -> tuple[np.ndarray, np.ndarray, bool]:
    """The values, how much of each node gets them, and whether they came as a function."""
    shares, size = fields.regions.shares(region), fields.partition.size
    if as_stored := hasattr(value, "function_space"):
        if value.function_space != fields.symbols.space.elements:
            raise InputError(
                "a function must be on the space of this Simulation's own; interpolate it into one "
                "that function() returned"
            )
        wanted = fields.symbols.space.values(value)
        if region is None:
            shares = fields.symbols.space.values(
                fields.symbols.space.function(np.ones(size))
            ).round()
    elif isinstance(value, str | Real) or hasattr(value, "magnitude"):
        wanted = np.full(size, unit(value))
    elif callable(value) and not hasattr(value, "ufl_shape"):
        points_um = fields.symbols.space.elements.tabulate_dof_coordinates().T
        function, values = fields.symbols.space.function(), np.asarray(value(points_um), float)
        if values.shape not in ((), points_um.shape[1:]):
            raise InputError(
                "a callable gets x of shape (3, n) and must return n values, not the shape "
                f"{values.shape}"
            )
        function.x.array[:] = values
        wanted = fields.symbols.space.values(function)
    else:
        raise InputError(
            f'the value must be a quantity such as "1 {unit.unit}", a callable of x in um, or a '
            f"dolfinx.fem.Function, not {type(value).__name__}"
        )
    return np.where(shares > 0, wanted, 0.0), shares.clip(max=1), as_stored


def _refuse(fields: Fields, wrong: np.ndarray, rule: str) -> None:
    if fields.partition.max(float(wrong.any()))[0]:
        raise InputError(f"the values must {rule}")
