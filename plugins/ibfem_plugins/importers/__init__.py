"""The importers that ship with ibfem."""

from collections.abc import Sequence
from pathlib import Path
from typing import ClassVar

from ibfem import Importer, hookimpl


class NeuroML(Importer):
    """NeuroML2 ion channels, with their custom LEMS types and local includes."""

    name = "neuroml"
    kind = "channel"
    suffixes = (".nml", ".xml")

    def load(self, path: Path, name: str | None) -> type:
        from ibfem_plugins.importers.neuroml import load_channel  # few commands need its start-up

        return load_channel(path, name)


class NMODL(Importer):
    """NEURON's channels and synapses, interpreted without a compiler."""

    name = "nmodl"
    kind = "channel"
    suffixes = (".mod",)

    def load(self, path: Path, name: str | None) -> type:
        from ibfem_plugins.importers.nmodl import load_channel

        return load_channel(path, name)


class Sbml(Importer):
    """Reaction networks in SBML, levels 1 to 3. It needs the extra `sbml`."""

    name = "sbml"
    kind = "reactions"
    suffixes: ClassVar[Sequence[str]] = (".sbml", ".xml")

    def load(self, path: Path, name: str | None) -> type:
        from ibfem_plugins.importers.sbml import load_reactions

        return load_reactions(path, name, antimony=isinstance(self, Antimony))


class Antimony(Sbml):
    """Reaction networks in Antimony, the text form of SBML. It needs the extra `sbml`."""

    name = "antimony"
    suffixes = (".ant", ".antimony", ".txt")


@hookimpl
def ibfem_importers() -> list[type[Importer]]:
    return [NeuroML, NMODL, Sbml, Antimony]
