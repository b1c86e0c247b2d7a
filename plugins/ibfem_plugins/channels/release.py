"""The channels that release calcium from the reticulum. To them, inside is the cytosol."""

from typing import ClassVar

from ibfem import Conditions, MarkovChannel

_NEUROBOX = "NeuroBox3D/neuro_collection"


class RyR(MarkovChannel):
    """Ryanodine receptor: opened by four calcium ions, held open by three more, and adapting."""

    name = "ryr"
    source = f"Keizer and Levine 1996 (ryr_implicit.cpp in {_NEUROBOX})"
    permeant = {"Ca": 1.0}
    permeability_um3_per_ms: ClassVar[float] = 0.01384
    states = ["C1", "O1", "O2", "C2"]
    conducting = {"O1": 1.0, "O2": 1.0}

    def rates_per_ms(self, at: Conditions) -> dict:
        calcium = at.inside_uM["Ca"]
        return {
            ("C1", "O1"): (1.5 * calcium**4, 0.0288),
            ("O1", "O2"): (1.5 * calcium**3, 0.3859),
            ("O1", "C2"): (0.00175, 0.0001),
        }


class IP3R(MarkovChannel):
    """IP3 receptor: opens if it binds IP3 and then calcium, and is shut by calcium alone."""

    name = "ip3r"
    source = f"Doi et al. 2005 (the STEPS tutorial's); permeability from {_NEUROBOX}"
    permeant = {"Ca": 1.0}
    permeability_um3_per_ms: ClassVar[float] = 0.000443
    states = ["R", "RI", "O", "I1", "I2", "I3", "I4"]
    conducting = {"O": 1.0}

    agonist: str = "IP3"
    """A species in the cytosol, or a ligand that a stimulus applies. Both add."""

    def rates_per_ms(self, at: Conditions) -> dict:
        calcium = at.inside_uM["Ca"]
        ip3 = at.inside_uM.get(self.agonist, 0.0) + at.ligand_uM[self.agonist]
        return {
            ("R", "RI"): (1.0 * ip3, 25.8),
            ("RI", "O"): (8.0 * calcium, 2.0),
            ("R", "I1"): (0.008889 * calcium, 0.005),
            ("I1", "I2"): (0.02 * calcium, 0.01),
            ("I2", "I3"): (0.04 * calcium, 0.015),
            ("I3", "I4"): (0.06 * calcium, 0.02),
        }
