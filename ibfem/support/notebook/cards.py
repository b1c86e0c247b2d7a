"""Pieces of HTML. Every argument that is text is escaped here."""

import json
from base64 import b64encode
from collections.abc import Iterable, Iterator
from html import escape
from typing import Any

_MOST_ROWS = 300
_LEFT = 'style="text-align: left"'


def card(title: str, facts: Iterable[str], notes: Iterable[Any], *html: str) -> str:
    """The classes keep MathJax from typesetting a name that holds dollar signs."""
    marked = 'style="border-left: 4px solid #E69F00; padding-left: .7em; white-space: pre-wrap"'
    parts = [
        '<div class="tex2jax_ignore mathjax_ignore" style="max-width: 820px">',
        f'<p><b>{escape(title)}</b><br><span style="opacity: .7">',
        f"{escape(' · '.join(facts))}</span></p>",
        *(f"<p {marked}>{escape(str(note))}</p>" for note in notes if note),
        *html,
        "</div>",
    ]
    return "".join(parts).encode(errors="replace").decode()


def paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>" if text else ""


def image(png: bytes, what: str) -> str:
    source = f"data:image/png;base64,{b64encode(png).decode()}"
    return f'<img alt="{escape(what)}" style="width: 100%; max-width: 720px" src="{source}">'


def folded(title: str, html: str) -> str:
    return f"<details><summary>{escape(title)}</summary>{html}</details>"


def table(rows: Iterable[tuple[str, str]]) -> str:
    lines = [
        f"<tr><th {_LEFT}>{escape(key)}</th><td {_LEFT}>{escape(text)}</td></tr>"
        for key, text in rows
    ]
    more = len(lines) - _MOST_ROWS
    rest = paragraph(f"and {more:,} more" if more > 0 else "")
    return f"<table>{''.join(lines[:_MOST_ROWS])}</table>{rest}"


def dotted(value: Any, path: str = "") -> Iterator[tuple[str, str]]:
    """Nested settings as the keys that --set takes."""
    if isinstance(value, list) and any(isinstance(item, dict) for item in value):
        value = dict(enumerate(value))
    if isinstance(value, dict):
        for key, item in value.items():
            yield from dotted(item, f"{path}.{key}" if path else str(key))
    elif value is not None and value != []:
        yield path, value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
