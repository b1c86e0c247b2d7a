"""An SBML or Antimony file, as a libSBML model whose parts can say where they stand."""

import re
from importlib import import_module
from pathlib import Path
from typing import Any

from ibfem import InputError, InstallError, read_text

MAX_BYTES = 10_000_000
MAX_NESTING = 200
"""libSBML and libAntimony recurse, and would end the process on much more."""

_TAG = re.compile(r"<!--.*?-->|<!\[CDATA\[.*?]]>|<(/?)[^<>!?]*?(/?)>", re.DOTALL)
_TEXT_OR_COMMENT = re.compile(r'"[^"\n]*"|```.*?```|(/\*.*?\*/|(?://|#)[^\n]*)', re.DOTALL)


def extra(module: str) -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        raise InstallError(
            f"reading this file needs {module} ({error}); in ibfem's checkout, run "
            'pip install ".[sbml]"'
        ) from None


class Document:
    def __init__(self, path: Path, antimony: bool, name: str | None) -> None:
        self.path, self.libsbml = path, extra("libsbml")
        text = read_text(path, max_bytes=MAX_BYTES)
        self._antimony = text if antimony else None
        xml = self._translated(text, name) if antimony else self._plain(text)
        self._document = self.libsbml.readSBMLFromString(xml)  # it owns the model
        self._refuse_errors()
        self._flatten()
        self.model = self._document.getModel()
        if self.model is None:
            raise InputError(f"{path} holds no model; export it again")
        if name and not antimony and name != self.model.getId():
            raise InputError(f"{path} holds one model, and it is not '{name}'; remove ':{name}'")

    def where(self, part: Any) -> str:
        if self._antimony is None:
            return f"{self.path}, line {part.getLine()}" if part.getLine() else str(self.path)
        # The translation's lines are not the user's. An unnamed event has no word but "at".
        word = "at" if part.getElementName() == "event" else re.escape(part.getId())
        if word and (found := re.search(rf"(?<!\w){word}(?!\w)", _bare(self._antimony))):
            return f"{self.path}, line {_line(self._antimony, found.start())}"
        return str(self.path)

    def error(self, part: Any, message: str) -> InputError:
        return InputError(f"{self.where(part)}: {message}")

    def _plain(self, text: str) -> str:
        """From the root element on, with its lines where they were, declared as what it now is."""
        root = re.search(r"<(?:\w+:)?sbml[\s>]", text)
        if root is None:
            raise InputError(f"{self.path} has no <sbml> element; give an SBML file")
        if "<!DOCTYPE" in text[: root.start()]:
            raise InputError(f"{self.path}: XML entities are not supported; remove the <!DOCTYPE>")
        depth, end = 0, len(text)
        for tag in _TAG.finditer(text, root.start()):
            depth += 0 if tag[1] is None or tag[2] else -1 if tag[1] else 1
            self._refuse_deep(depth, text, tag.start())
            if depth == 0:
                end = tag.end()
                break
        above = "\n" * text.count("\n", 0, root.start())
        return f'<?xml version="1.0" encoding="UTF-8"?>{above}{text[root.start() : end]}'

    def _refuse_deep(self, depth: int, text: str, place: int) -> None:
        if depth > MAX_NESTING:
            raise InputError(
                f"{self.path}, line {_line(text, place)}: nested beyond the limit of "
                f"{MAX_NESTING}; split the formula"
            )

    def _translated(self, text: str, name: str | None) -> str:
        bare, depth = _bare(text), 0
        if found := re.search(r'\bimport\s+"', bare):
            raise InputError(
                f"{self.path}, line {_line(text, found.start())}: import is not supported; paste "
                "that file's text in its place"
            )
        for bracket in re.finditer(r"[()]", bare):
            depth += 1 if bracket[0] == "(" else -1
            self._refuse_deep(depth, text, bracket.start())
        antimony = extra("antimony")
        antimony.clearPreviousLoads()
        if antimony.loadAntimonyString(bare + "\n") < 0:
            said = " ".join(antimony.getLastError().split())
            raise InputError(f"{self.path}{said.removeprefix('Error in model string')}")
        modules = [each for each in antimony.getModuleNames() if each != "__main"]
        if name and name not in modules:
            raise InputError(f"{self.path}: {InputError.unknown('model', name, modules)}")
        return str(antimony.getSBMLString(name or antimony.getMainModuleName()))

    def _refuse_errors(self) -> None:
        for k in range(self._document.getNumErrors()):
            fault = self._document.getError(k)
            if fault.getSeverity() >= self.libsbml.LIBSBML_SEV_ERROR:
                line = f", line {fault.getLine()}" if self._antimony is None else ""
                detail = fault.getMessage().strip().splitlines()[-1].strip()
                raise InputError(
                    f"{self.path}{line}: not valid SBML: {fault.getShortMessage()}. {detail}"
                )

    def _flatten(self) -> None:
        document = self._document
        for plugin in map(document.getPlugin, range(document.getNumPlugins())):
            package = plugin.getPackageName()
            if package == "comp" and plugin.getNumExternalModelDefinitions():
                raise InputError(
                    f"{self.path}: models in other files are not supported; export it flattened"
                )
            needed = document.getLevel() > 2 and document.getPackageRequired(package)
            if package == "fbc" or (needed and package not in ("comp", "l3v2extendedmath")):
                raise InputError(
                    f"{self.path}: the SBML package '{package}' is not supported; export the "
                    "model as plain reactions with kinetic laws"
                )
        if document.getLevel() > 2 and document.isPackageEnabled("comp"):
            options = self.libsbml.ConversionProperties()
            options.addOption("flatten comp", True)
            if document.convert(options) != self.libsbml.LIBSBML_OPERATION_SUCCESS:
                self._refuse_errors()
                raise InputError(
                    f"{self.path}: its submodels cannot be joined; export it flattened"
                )


def _bare(antimony: str) -> str:
    """With blanks in place of its comments."""
    return _TEXT_OR_COMMENT.sub(lambda m: re.sub(r"[^\n]", " ", m[0]) if m[1] else m[0], antimony)


def _line(text: str, place: int) -> int:
    return text.count("\n", 0, place) + 1
