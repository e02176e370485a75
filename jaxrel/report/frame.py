"""The frame of `report.html`: one file, without scripts or links, made of parts that commands contribute."""

import base64
import functools
import importlib
import io
import math
import re
import threading
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jinja2
from markupsafe import Markup

from jaxrel._version import __version__

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Okabe and Ito's colours, which stay apart for colour-blind readers.
LEAK, BURST, GOOD, ACCENT, MUTED = "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#8a939b"


def probability(value: float | None) -> str:
    """A probability to two digits, as 3.1e-4 or 0.25."""
    if value is None or not math.isfinite(value):
        return "–"
    if value == 0:
        return "0"
    return f"{value:#.2g}" if value >= 0.00995 else re.sub("e-0", "e-", f"{value:.1e}")


def number(value: float | None, digits: int = 0) -> str:
    """A number with grouped thousands, or a dash if there is none."""
    return "–" if value is None or not math.isfinite(value) else f"{value:,.{digits}f}"


def count(n: int, noun: str) -> str:
    """A count with its noun, as `1 joint` or `2,636 features`."""
    return f"{n:,} {noun}{'' if n == 1 else 's'}"


@functools.cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("jaxrel.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(probability=probability, number=number, counted=count)
    return environment


def render_part(name: str, template: str, /, **context: Any) -> Markup:
    """A part of a report from a file in `templates/`. Every value is escaped unless it is `Markup`."""
    body = _environment().get_template(template).render(**context)
    return Markup(f'<!-- part {name} -->\n<article id="{name}">\n{body}\n</article>\n<!-- end {name} -->')


def find_part(page: str, name: str) -> Markup | None:
    """A part of an earlier report, for a later command to keep in its own; None if it has no such part."""
    part = re.search(f"<!-- part {name} -->.*<!-- end {name} -->", page, re.DOTALL)
    return Markup(part[0]) if part else None


def render_page(title: str, parts: Sequence[Markup | None]) -> str:
    """The parts in order, with a table of contents from their `<h2 id="...">` headings."""
    present = [part for part in parts if part]
    contents = [
        [(key, Markup(text)) for key, text in re.findall(r'<h2 id="([\w-]+)">(.*?)</h2>', part)]
        for part in present
    ]
    page = _environment().get_template("frame.html")
    return page.render(title=title, parts=present, contents=contents, version=__version__)


def preload_plotting() -> None:
    """Import Matplotlib in the background. Compiled code leaves Python free for that."""
    threading.Thread(target=importlib.import_module, args=["matplotlib.figure"]).start()


def new_figure(
    width: float = 9.0, height: float = 3.4, columns: int = 1, **sharing: Any
) -> tuple["Figure", Any]:
    """A figure and its axes in the report's style. It needs no display, and leaves pyplot alone."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(width, height), layout="constrained")
    axes = figure.subplots(1, columns, **sharing)
    for item in figure.axes:
        item.spines[["top", "right"]].set_visible(False)
        item.grid(color="#e6e9ec", linewidth=0.7)
        item.set_axisbelow(True)
    return figure, axes


def plain_label(text: object) -> str:
    """A user's text for a plot: short, and not read as mathematics or hidden from the legend."""
    line = " ".join(str(text).split())
    return " " * line.startswith("_") + (line if len(line) <= 24 else line[:21] + "...").replace("$", r"\$")


def embed(figure: "Figure", description: str) -> Markup:
    """A figure as an `<img>` that holds its own pixels, so that its size does not grow with the data."""
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a label in a script that the font lacks
        figure.savefig(buffer, format="png", dpi=140, metadata={"Software": None})
    data = base64.b64encode(buffer.getvalue()).decode()
    return Markup('<img alt="{}" src="data:image/png;base64,{}">').format(description, data)
