"""The squid axon's sodium and potassium channels, with rest at -65 mV."""

from scipy.special import exprel  # (exp(x) - 1) / x, which is also right at x = 0

from ibfem import Conditions, Gate, GatedChannel
from ibfem_plugins.channels.arithmetic import exp


class Squid(GatedChannel):
    source = "Hodgkin and Huxley 1952 (CNS-OIST/STEPS_Example)"
    conductance_pS = 20.0
    q10, q10_reference_K = 3.0, 279.45


class Sodium(Squid):
    """Hodgkin-Huxley sodium channel, m^3 h."""

    name = "hh_na"
    permeant = {"Na": 1.0}
    gates = {"m": 3, "h": 1}

    def kinetics(self, at: Conditions) -> dict:
        v = at.voltage_mV
        return {
            "m": Gate(1 / exprel(-(v + 40) / 10), 4 * exp(-(v + 65) / 18)),
            "h": Gate(0.07 * exp(-(v + 65) / 20), 1 / (1 + exp(-(v + 35) / 10))),
        }


class Potassium(Squid):
    """Hodgkin-Huxley potassium channel, n^4."""

    name = "hh_k"
    permeant = {"K": 1.0}
    gates = {"n": 4}

    def kinetics(self, at: Conditions) -> dict:
        v = at.voltage_mV
        return {"n": Gate(0.1 / exprel(-(v + 55) / 10), 0.125 * exp(-(v + 65) / 80))}
