"""NMODL's units: the constants that they define, and their spelling here."""

import math
import re
from collections.abc import Mapping

AVOGADRO, CHARGE_C, BOLTZMANN_J_PER_K = 6.02214076e23, 1.602176634e-19, 1.380649e-23
FARADAY, GAS = AVOGADRO * CHARGE_C, AVOGADRO * BOLTZMANN_J_PER_K

_BASIC = "coulomb coul joule volt amp ampere siemens mho ohm farad meter m second sec kelvin degC K"
_IN_SI = dict.fromkeys(_BASIC.split(), 1.0) | {
    "faraday": FARADAY,
    "gasconstant": GAS,
    "R": GAS,
    "k": BOLTZMANN_J_PER_K,
    "boltzmann": BOLTZMANN_J_PER_K,
    "e": CHARGE_C,
    "mole": AVOGADRO,  # NEURON counts a mole as a number
    "avogadro": AVOGADRO,
    "pi": math.pi,
    "planck": 6.62607015e-34,
    "cal": 4.1868,
    "liter": 1e-3,
    "ms": 1e-3,
    "cm": 1e-2,
    "mm": 1e-3,
    "micron": 1e-6,
}
_PREFIXES = {"mega": 6, "kilo": 3, "centi": -2, "milli": -3, "micro": -6, "nano": -9, "pico": -12}
_FACTOR = re.compile(r"(/)|((?:\d+\.?\d*|\.\d+)(?:e?[-+]\d+|e\d+)?)|([A-Za-z]+)(\d?)")


def magnitude(unit: str, defined: Mapping[str, float]) -> float:
    """In SI. All that follows a slash divides. An unknown name raises `KeyError`."""
    total, sign = 1.0, 1
    for slash, number, name, power in _FACTOR.findall(unit):
        if slash:
            sign = -1
        elif number:
            total *= float(re.sub(r"(?<!e)(?=[-+])", "e", number)) ** sign  # 1-3 is 0.001
        else:
            total *= _named(name, {**defined, **_IN_SI}) ** (sign * int(power or 1))
    return total


def _named(name: str, known: Mapping[str, float]) -> float:
    for prefix, power in {"": 0, **_PREFIXES}.items():
        rest = name.removeprefix(prefix)
        if rest != name or not prefix:
            for each in rest, rest.removesuffix("s"):
                if each in known or not each:
                    return known.get(each, 1.0) * 10.0**power
    raise KeyError(name)


def spelled(unit: str) -> str | None:
    """As `ibfem.units` reads it: "mho/cm2" is "S/cm^2". None for a pure number."""
    text, divides = "", False
    for slash, number, name, power in _FACTOR.findall(unit):
        divides |= bool(slash)
        if number and number != "1":
            return None
        if name:
            name = re.sub(r"mhos?$|siemen$", "S" if len(name) < 6 else "siemens", name)
            name = {"mv": "mV", "msec": "ms", "milliamp": "mA", "nanoamp": "nA"}.get(name, name)
            text += "/" if divides else "*" * bool(text)
            text += name + f"^{power}" * bool(power)
    return text or None
