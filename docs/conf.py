"""Settings for the manual as a site: `sphinx-build -W docs site`."""

import re
from typing import Any

project, author, html_title = "kelpcast", "the kelpcast developers", "kelpcast"
extensions = ["myst_parser"]
myst_heading_anchors = 3
html_theme, html_show_copyright, highlight_language = "furo", False, "text"


def _with_contents(app: Any, name: str, source: list[str]) -> None:
    """The side bar follows the front page's headings and links, so it stays plain Markdown."""
    for section in source[0].split("\n## ")[1:] if name == "index" else ():
        pages = "\n".join(re.findall(r"(?m)^- \[.*?\]\(([\w/-]+)\.md\)", section))
        source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {section.splitlines()[0]}\n{pages}\n```\n"


def setup(app: Any) -> None:
    app.connect("source-read", _with_contents)
