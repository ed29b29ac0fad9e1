"""The parts of a self-contained HTML page. Whatever users have written stays text."""

import base64
import io
from collections.abc import Iterable, Mapping
from html import escape
from pathlib import Path
from string import Template
from typing import Any

from matplotlib.figure import Figure

from .storage import write_text


def write_page(folder: Path, sections: Mapping[str, Iterable[str]]) -> Path:
    """Those that are empty are left out."""
    body = "\n".join(f"<h2>{title}</h2>\n{text}" for title, parts in sections.items() if (text := "\n".join(parts)))
    page = Template(Path(__file__).with_name("report.html").read_text("utf-8"))
    write_text(
        folder / "report.html", page.substitute(title=escape(f"gpu-bddc: {folder.resolve().name}"), sections=body)
    )
    return folder / "report.html"


def image(figure: Figure, description: str) -> str:
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi="figure")
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}">'


def paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def _text(value: Any) -> str:
    if value is None:
        return "–"
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def table(heads: Iterable[str], rows: Iterable[Iterable[Any]]) -> str:
    def cells(tag: str, values: Iterable[Any]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(_text(value))}</{tag}>" for value in values) + "</tr>"

    return f'<div class="table"><table>{cells("th", heads)}{"".join(cells("td", row) for row in rows)}</table></div>'


def choice(label: str, panels: Mapping[str, Iterable[str]], shown: int = 0) -> str:
    """One of the panels is shown at a time."""
    if len(panels) == 1:
        return "\n".join(*panels.values())
    options = "".join(f"<option{' selected' * (k == shown)}>{escape(name)}</option>" for k, name in enumerate(panels))
    parts = "".join(f"<div>{''.join(panel)}</div>" for panel in panels.values())
    return f'<div class="choice"><label>{escape(label)} <select>{options}</select></label>{parts}</div>'
