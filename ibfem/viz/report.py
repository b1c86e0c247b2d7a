"""report.html: one file that holds a run's pictures, status and settings, and loads nothing."""

from base64 import b64encode
from html import escape
from typing import Any

from ibfem.results import Run
from ibfem.results.files import reading, replace
from ibfem.results.folder import PICTURES, REPORT
from ibfem.support.notebook.cards import dotted
from ibfem.viz.style import Picture

HEAD = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; media-src data:; style-src 'unsafe-inline'">
<style>
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: white;
       max-width: 1100px; margin: 2em auto; padding: 0 1em; overflow-wrap: anywhere; }
h1 { margin-bottom: .2em; line-height: 1.2; }
h2 { margin-top: 1.6em; border-bottom: 1px solid #ddd; }
.note { border-left: 4px solid #E69F00; background: #fff7e6; padding: .5em 1em;
        white-space: pre-wrap; }
.pictures { display: flex; flex-wrap: wrap; gap: 1em 2em; }
figure { margin: 1em 0; flex: 1 1 100%; }
figure.small { flex: 1 1 300px; max-width: 540px; }
img, video { width: 100%; }
figcaption, .quiet { color: #555; font-size: .9em; }
table { width: 100%; border-collapse: collapse; font-size: .9em; margin: .5em 0 1em; }
th, td { text-align: left; vertical-align: top; padding: .15em 2em .15em 0;
         border-bottom: 1px solid #eee; }
th { font-weight: 500; color: #555; width: 24em; }
summary { cursor: pointer; font-weight: 600; }
</style>
"""
_UNFINISHED = {
    "running": "This run has not finished: it is still going, or it was killed.",
    "interrupted": "This run was interrupted. --resume continues it.",
    "stopped": "This run was closed before its end.",
    "failed": "This run failed.",
}
_SMALL = ("surface", "concentration", "potential")


def _table(title: str, values: Any) -> str:
    rows = [f"<tr><th>{escape(key)}<td>{escape(text)}" for key, text in dotted(values)]
    if not rows:
        return ""
    details = "<details open>" if len(rows) <= 60 else "<details>"
    return f"{details}<summary>{escape(title)}</summary><table>{''.join(rows)}</table></details>"


def _figure(picture: Picture, small: tuple[str, ...]) -> str:
    with reading(picture.path):
        data = b64encode(picture.path.read_bytes()).decode()
    if picture.path.suffix == ".mp4":
        media = f'<video controls loop muted src="data:video/mp4;base64,{data}"></video>'
    else:
        media = f'<img alt="{picture.path.stem}" src="data:image/png;base64,{data}">'
    opening = '<figure class="small">' if picture.path.stem in small else "<figure>"
    caption = f"{escape(picture.caption)} <code>{PICTURES}/{picture.path.name}</code>"
    return f"{opening}{media}<figcaption>{caption}</figcaption></figure>"


def _summary(run: Run) -> str:
    record, geometry = run.record, run.geometry
    facts = [f"Status: {record.get('status', 'unknown')}"]
    if not run.traces.empty:
        facts.append(f"{run.traces['time_ms'].iloc[-1]:.6g} ms simulated")
    if geometry.cytoplasm:
        facts.append(f"{len(geometry.cytoplasm.volume_um3):,} nodes")
    else:
        facts.append(" × ".join(str(len(axis)) for axis in geometry.axes_um) + " cells")
    facts.append(f"{len(geometry.channels)} channel{'s' * (len(geometry.channels) != 1)}")
    if "seed" in record:
        facts.append(f"seed {record['seed']}")
    if seconds := record.get("seconds_stepping"):
        facts.append(f"{seconds:.1f} s of stepping")
    return " · ".join(facts)


def write_report(run: Run, pictures: list[Picture], note: str | None = None) -> None:
    record = dict(run.record)
    scenario = dict(record.pop("scenario", {}))
    title = escape(scenario.pop("title", None) or run.folder.name)
    notes = [_UNFINISHED.get(record.get("status", "")), record.pop("error", None)]
    notes += [*record.pop("warnings", []), note]
    sections = {key: value for key, value in scenario.items() if isinstance(value, dict | list)}
    description = scenario.pop("description", None) or ""
    parts = [
        f"{HEAD}<title>{title}</title>\n<h1>{title}</h1>",
        f'<p class="quiet">{escape(_summary(run))}</p>',
        f"<p>{escape(description)}</p>",
        *(f'<p class="note">{escape(str(text))}</p>' for text in notes if text),
        '<div class="pictures">',
        *(
            _figure(picture, ("compartments",) if run.geometry.cytoplasm else _SMALL)
            for picture in pictures
        ),
        "</div>\n<h2>Settings</h2>",
        _table("general", {key: scenario[key] for key in scenario if key not in sections}),
        *(_table(key, {key: values}) for key, values in sections.items()),
        "<h2>Record</h2>",
        _table("run.json", record),
        "</html>\n",
    ]
    replace(run.folder / REPORT, "\n".join(parts).encode(errors="replace"))
