"""The class that an importer derives from."""

from collections.abc import Sequence
from pathlib import Path
from typing import ClassVar


class Importer:
    """Makes plugin classes from files of some format, so that a scenario can name such a file.

    The table that names a file says which `kind` is wanted. Importers of different kinds may
    therefore share a suffix.
    """

    name: ClassVar[str]
    kind: ClassVar[str]
    """What it makes: "channel", "stimulus", "buffer", "pump" or "reactions"."""
    suffixes: ClassVar[Sequence[str]]
    """As in [".nml", ".xml"]; case does not count."""
    source: ClassVar[str] = ""

    def load(self, path: Path, name: str | None) -> type:
        """The class for "FILE" or "FILE:name". A fault in the file raises `InputError`."""
        raise NotImplementedError("an Importer must define load(self, path, name)")
