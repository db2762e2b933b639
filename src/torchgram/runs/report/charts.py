"""Charts, as SVG to put inside a page."""

import io
import re
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from statistics import fmean
from typing import TYPE_CHECKING, Any, NamedTuple

from markupsafe import Markup

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Okabe and Ito's colours, which colour-blind readers can tell apart.
_COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999"]
_GREY, _WIDTH = "#999999", 5.2
_STYLE: Any = {
    "svg.fonttype": "none",
    "svg.hashsalt": "torchgram",
    "text.parse_math": False,
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
}
Points = Sequence[tuple[float, float]]


class Plot(NamedTuple):
    title: str
    x_label: str
    y_label: str
    #: By name, lines that share a colour, such as one setting's seeds. A name with none keeps its colour unused.
    series: Mapping[str, Sequence[Points]]
    #: The one line to stand out. The others are then grey, if they are too many to tell apart by colour.
    winner: str | None = None


class Comparison(NamedTuple):
    title: str
    x_label: str
    #: By name, the scores of a setting's runs.
    settings: Mapping[str, Sequence[float]]
    baselines: Mapping[str, Sequence[float]]


def _lines(chart: Plot) -> "Figure":
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    series, crowded = dict(chart.series), chart.winner is not None and len(chart.series) > len(_COLOURS)
    if chart.winner:
        series = {chart.winner: series.pop(chart.winner)} | (
            {f"the other {len(series)}": [line for lines in series.values() for line in lines]} if crowded else series
        )
    names = [name for name, lines in series.items() if lines]
    legend_rows = len(names) if max(map(len, names)) > 22 else -(-len(names) // 3)
    height = 2.9 + 0.19 * legend_rows
    figure = Figure(figsize=(_WIDTH, height))
    figure.subplots_adjust(left=0.15, right=0.98, top=1 - 0.1 / height, bottom=(0.55 + 0.19 * legend_rows) / height)
    axes, handles = figure.add_subplot(xlabel=chart.x_label, ylabel=chart.y_label), {}
    for number, (name, lines) in enumerate(series.items()):
        if not lines:
            continue
        style: dict[str, Any] = {"color": _COLOURS[number % 8], "linestyle": ("-", "--", ":")[number // 8 % 3]}
        style |= {"linewidth": 1.6 if len(lines) < 4 else 1, "alpha": 1 if len(lines) < 4 else 0.6, "markersize": 3}
        if name == chart.winner:
            style |= {"linewidth": 2.8, "zorder": 3}
        elif chart.winner:
            style |= {"linewidth": 1} | ({"color": _GREY} if crowded else {})
        drawn = [
            axes.plot(*zip(*line, strict=True), marker="o" if len(line) < 13 else "", **style)[0] for line in lines
        ]
        handles[name] = drawn[0]
    if all(x == int(x) for lines in series.values() for line in lines for x, _ in line):
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.grid(alpha=0.25)
    columns = -(-len(names) // legend_rows)
    figure.legend(handles.values(), list(handles), loc="lower center", ncols=columns, frameon=False, borderaxespad=0)
    return figure


def _dots(chart: Comparison) -> "Figure":
    """A row for each setting, named above it so that a long name takes no room from the scale."""
    from matplotlib.figure import Figure

    rows = [*chart.settings.items(), *chart.baselines.items()]
    height = 0.6 + 0.42 * len(rows)
    figure = Figure(figsize=(_WIDTH, height))
    figure.subplots_adjust(left=0.02, right=0.89, top=1, bottom=0.5 / height)
    axes = figure.add_subplot(xlabel=chart.x_label, yticks=[], ylim=(len(rows) - 0.6, -0.7))
    beside = axes.get_yaxis_transform()
    for number, (name, values) in enumerate(rows):
        colour, mean = _COLOURS[number % 7] if number < len(chart.settings) else _GREY, fmean(values)
        axes.axhline(number, color="#e4e4e4", linewidth=1, zorder=1)
        axes.plot(values, [number] * len(values), "o", color=colour, alpha=0.55, markersize=6)
        axes.plot([mean], [number], "|", color=colour, markersize=13, markeredgewidth=2)
        axes.text(0, number - 0.3, name, transform=beside)
        axes.text(1.02, number, f"{mean:#.3g}".rstrip("."), transform=beside, va="center")
    axes.spines["left"].set_visible(False)
    axes.grid(axis="x", alpha=0.25)
    return figure


def draw(chart: Plot | Comparison) -> Markup:
    import matplotlib

    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        # The browser draws the text, with fonts of its own.
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure, text = _lines(chart) if isinstance(chart, Plot) else _dots(chart), io.StringIO()
        figure.savefig(text, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    return Markup(re.sub(r"^.*?(?=<svg)", "", text.getvalue(), flags=re.S))


def curves(history: Sequence[Mapping[str, Any]], key: str) -> dict[Any, Points]:
    """One value over the steps. Each restart or member has a line under its number, and its own count of steps."""
    lines: dict[Any, list[tuple[float, float]]] = {}
    counts: Counter[Any] = Counter()
    # A first pass only prunes for the members, and its curve would hide their differences.
    for record in (record for record in history if "first_pass" not in record):
        number = record.get("member", record.get("restart", record.get("student")))
        counts[number] += 1
        if isinstance(record.get(key), int | float):
            lines.setdefault(number, []).append((counts[number], record[key]))
    return dict(lines)
