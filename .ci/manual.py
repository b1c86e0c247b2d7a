"""MkDocs hooks: the README is the site's first page and its menu, and each notebook is a page."""

import json
import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
README = (ROOT / "README.md").read_text("utf-8")
STYLE = """<style>
.wy-nav-content { max-width: 900px }
.rst-content table.docutils td { white-space: normal !important }
.rst-content :not(pre) > code { font-size: 88%; padding: 1px 2px; border: 0; background: #eceff1 }
.rst-content :not(pre, a) > code { color: #222 }
.rst-content .codehilite { margin-bottom: 24px }
.rst-content .codehilite pre, .rst-content .codehilite code { font-size: 13.5px }
</style>"""


def on_config(config):
    rows = re.findall(r"^\| (\w[^|]*) \| (.*)", README.partition("\n## Manual")[2], re.MULTILINE)
    config.nav = [{"ibfem": "index.md"}]
    for part, links in rows:
        if pages := re.findall(r"\[([^]]+)\]\(docs/([^)]+)\)", links):
            config.nav.append({part: [{name: _page(path)} for name, path in pages]})


def on_files(files, config):
    files.append(File.generated(config, "index.md", content=README.replace("](docs/", "](")))
    for name in "LICENSE", "environment.yml":
        files.append(File.generated(config, name, abs_src_path=str(ROOT / name)))
    for path in (ROOT / "docs").glob("tutorials/*.ipynb"):
        parts = [
            ("```python\n{}\n```" if cell["cell_type"] == "code" else "{}").format(
                "".join(cell["source"])
            )
            for cell in json.loads(path.read_text("utf-8"))["cells"]
        ]
        parts.append(f'To run this, <a href="{path.name}" download>download the notebook</a>.')
        files.append(
            File.generated(config, f"tutorials/{path.stem}.md", content="\n\n".join(parts))
        )


def on_page_markdown(markdown, **_):
    return _page(markdown.replace("](../environment.yml)", "](environment.yml)"))


def on_post_page(html, **_):
    """The theme keeps each cell of a table on one line, and sets code small and red."""
    return html.replace("</head>", f"{STYLE}</head>")


def _page(text):
    return re.sub(r"\.ipynb(?=\)|$)", ".md", text)
