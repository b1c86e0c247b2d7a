"""Voltage-gated calcium channels that their own calcium inactivates."""

from typing import ClassVar

from ibfem import Conditions, MarkovChannel
from ibfem_plugins.channels.arithmetic import exp

THERMAL_MV = 26.7


class CaV(MarkovChannel):
    """Calcium channel of the published spine: open when all four subunits are."""

    name = "cav"
    source = "Lee, arXiv:1909.12449; inactivation from Cox 2014 (ModelDB 266841)"
    permeant = {"Ca": 1.0}
    conductance_pS = 2.8
    states = ["C1", "C2", "C3", "C4", "O", "I"]
    conducting = {"O": 1.0}

    def rates_per_ms(self, at: Conditions) -> dict:
        alpha = 3.0 * exp(1.16 * at.voltage_mV / THERMAL_MV)
        beta = 0.241 * exp(-1.94 * at.voltage_mV / THERMAL_MV)
        return {
            ("C1", "C2"): (4 * alpha, beta),
            ("C2", "C3"): (3 * alpha, 2 * beta),
            ("C3", "C4"): (2 * alpha, 3 * beta),
            ("C4", "O"): (alpha, 4 * beta),
            ("O", "I"): (0.0025 * at.inside_uM["Ca"], 0.002),
        }


class CaVCox(MarkovChannel):
    """Cox's calcium channel: four subunits, then an opening that ignores voltage."""

    name = "cav_cox"
    source = "Cox 2014 (ModelDB 266841)"
    permeant = {"Ca": 1.0}
    conductance_pS = 2.8
    reversal_mV: ClassVar[float] = 60.0
    """Its source's current is ohmic, which `reversal = "model"` asks for."""
    states = ["C1", "C2", "C3", "C4", "C5", "O", "I"]
    conducting = {"O": 1.0}

    def rates_per_ms(self, at: Conditions) -> dict:
        alpha = 3.0 * exp(1.15 * at.voltage_mV / THERMAL_MV)
        beta = 0.241 * exp(-1.94 * at.voltage_mV / THERMAL_MV)
        return {
            ("C1", "C2"): (4 * alpha, beta),
            ("C2", "C3"): (3 * alpha, 2 * beta),
            ("C3", "C4"): (2 * alpha, 3 * beta),
            ("C4", "C5"): (alpha, 4 * beta),
            ("C5", "O"): (30.0, 11.25),
            ("O", "I"): (0.0025 * at.inside_uM["Ca"], 0.002),
        }
