"""Finds plugins by name or by file."""

import re
import sys
from collections.abc import Callable, Sequence
from hashlib import blake2b
from pathlib import Path
from types import ModuleType
from typing import Any
from weakref import WeakKeyDictionary

from ibfem.errors import InputError, InstallError, PluginError, unknown
from ibfem.formats.text import read_text
from ibfem.scenario.packages import KINDS, Entry, base_class, installed, is_plugin, unshadowed
from ibfem.support import reads
from ibfem.support.blame import cause, fault
from ibfem.support.settings import relative_to

_references: WeakKeyDictionary[type, str] = WeakKeyDictionary()
_loaded: dict[tuple[Any, ...], tuple[Any, reads.Digests]] = {}


def find(kind: str, name_or_path: str, files: Sequence[Path] = ()) -> Any:
    """The class for a name, "FILE" or "FILE:name". The classes in `files` count too."""
    if file := _file_with(name_or_path, ".py"):
        return _from_python(kind, *file)
    entries = [entry for entry in installed().entries if entry.kind == kind]
    for path in files:
        entries += _defined_in(Path(path).resolve(), kind)
    hint = "".join(f"\nIt may be in a broken plugin: {text}" for text in installed().failures)
    if all(entry.plugin.name != name_or_path for entry in entries):
        claims = suffix_claims()
        suffixes = sorted((suffix for made, suffix in claims if made == kind), key=len)
        for suffix in reversed(suffixes):  # ".xml.gz" before ".gz"
            if file := _file_with(name_or_path, suffix):
                return _imported(_only(kind, suffix, claims[kind, suffix]), *file)
        if re.search(r"(?i)\.[a-z]\w*(:[^:]+)?$", name_or_path):
            raise InputError(
                f"{name_or_path} is not the name of a {kind}, and no importer makes one from such "
                f"a file; give a {' or '.join(['.py', *suffixes])} file, or install an importer"
                + hint
            )
    return _named(kind, name_or_path, unshadowed(entries), hint)


def suffix_claims() -> dict[tuple[str, str], dict[Any, str]]:
    """By kind and suffix, the importers and their origins."""
    claims: dict[tuple[str, str], dict[Any, str]] = {}
    for kind, plugin, origin in installed().entries:
        for suffix in plugin.suffixes if kind == "importer" else ():
            claims.setdefault((plugin.kind, suffix.lower()), {})[plugin] = origin
    return claims


def _file_with(text: str, suffix: str) -> tuple[str, str | None] | None:
    """The file, and the name that follows it."""
    match = re.fullmatch(rf"(.+{re.escape(suffix)})(?::([^:/\\]+))?", text, re.IGNORECASE)
    return (match[1], match[2]) if match else None


def _only(kind: str, suffix: str, origins: dict[Any, str]) -> Any:
    if len(origins) > 1:
        rivals = " and ".join(f"{cls.name} in {origin}" for cls, origin in origins.items())
        raise PluginError(f"the {kind} suffix '{suffix}' is claimed by {rivals}; remove one")
    return next(iter(origins))


def _named(kind: str, name: str, entries: list[Entry], hint: str) -> Any:
    origins = {entry.plugin: entry.origin for entry in entries if entry.plugin.name == name}
    if not origins:
        raise InputError(unknown(kind, name, (entry.plugin.name for entry in entries)) + hint)
    if len(origins) > 1:
        rivals = " and ".join(f"{cls.__name__} in {origin}" for cls, origin in origins.items())
        raise PluginError(f"the {kind} name '{name}' is claimed by {rivals}; rename or remove one")
    return next(iter(origins))


def _existing(text: str) -> Path:
    path = (relative_to.get() / Path(text).expanduser()).resolve()
    if not path.is_file():
        raise InputError(f"there is no file {path}")
    return path


def _once(load: Callable[..., Any], path: Path, *arguments: Any) -> tuple[Any, reads.Digests]:
    """Loads again only when a file that was read has changed, so that a notebook sees an edit."""
    key = (load, path, *arguments)
    if key not in _loaded or reads.changed(_loaded[key][1]):
        with reads.recording() as digests:
            reads.note(path)
            _loaded[key] = load(path, *arguments), digests
    reads.include(_loaded[key][1])
    return _loaded[key]


def _imported(importer: Any, text: str, name: str | None) -> Any:
    path = _existing(text)
    plugin, digests = _once(_import, path, name, importer)
    _references[plugin] = f"{path}:{name}" if name else str(path)
    plugin.__files_read__ = digests
    return plugin


def _import(path: Path, name: str | None, importer: Any) -> Any:
    try:
        plugin = importer().load(path, name)
    except (InputError, InstallError):
        raise
    except (Exception, SystemExit) as error:
        raise fault(importer, f"reading {path}", error) from error
    if not is_plugin(plugin, importer.kind):
        raise PluginError(
            f"plugin {importer.name} must make a {KINDS[importer.kind].base} class that has a "
            f"name from {path}, not {plugin!r}"
        )
    return plugin


def _from_python(kind: str, text: str, name: str | None) -> Any:
    path = _existing(text)
    entries = _defined_in(path, kind)
    if not entries:
        raise InputError(
            f"{path} defines no {kind}; it needs a class that derives from "
            f'ibfem.{KINDS[kind].base} and has a name, as in name = "mine"'
        )
    if name is None and len(names := sorted({entry.plugin.name for entry in entries})) > 1:
        raise InputError(f"{path} defines {', '.join(names)}; choose one, as in {text}:{names[0]}")
    return _named(kind, name or entries[0].plugin.name, entries, f" in {path}")


def _defined_in(path: Path, kind: str) -> list[Entry]:
    module, digests = _once(_run, path)
    own = (v for v in vars(module).values() if getattr(v, "__module__", None) == module.__name__)
    entries = [Entry(kind, value, str(path)) for value in own if is_plugin(value, kind)]
    for _, plugin, _ in entries:
        _references[plugin] = f"{path}:{plugin.name}"
        plugin.__files_read__ = digests
    return entries


def _run(path: Path) -> ModuleType:
    source = read_text(path)
    module = ModuleType(f"ibfem_file_{blake2b(bytes(path), digest_size=6).hexdigest()}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module  # pydantic and pickle look classes up there
    try:
        exec(compile(source, str(path), "exec"), vars(module))
    except (Exception, SystemExit) as error:
        raise PluginError(f"{path} failed to load: {cause(error)}") from error
    return module


def reference(plugin: Any) -> str:
    """What `find` takes to give `plugin` back; for a class from a notebook, its name."""
    if plugin in _references:
        return _references[plugin]
    alike = (e.plugin for e in installed().entries if issubclass(plugin, base_class(e.kind)))
    namesakes = [other for other in alike if other.name == plugin.name]
    if namesakes and plugin not in namesakes:  # it must never be read back as the installed one
        return f"{plugin.name} ({plugin.__name__})"
    return str(plugin.name)
