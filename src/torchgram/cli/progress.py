"""Showing a run as it goes, and its results at the end."""

import sys
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from torchgram.cli.console import format_table

_LINE_SECONDS = 2.0
_COLUMNS = {
    "sentences": ("sentences", "d"),
    "non_crossing": ("non-crossing", ".1f"),
    "precision": ("precision", ".1f"),
    "recall": ("recall", ".1f"),
    "f1": ("F1", ".1f"),
    "sentence_f1": ("sentence F1", ".1f"),
    "attachment": ("attachment", ".1f"),
    "cross_entropy": ("bits", ".3f"),
    "raw_cross_entropy": ("raw bits", ".3f"),
}


def _describe(record: Mapping[str, Any]) -> str:
    shown = [(name, value) for name, value in record.items() if name != "seconds" and isinstance(value, int | float)]
    return "  ".join(
        f"{name} {value:.4f}" if isinstance(value, float) else f"{name} {value}" for name, value in shown[:6]
    )


@contextmanager
def progress_display(bar: bool, prefix: str = "") -> Iterator[Callable[[Mapping[str, Any], float | None], None]]:
    """A bar for a terminal; elsewhere a plain line every few seconds."""
    if not bar:
        printed = -float("inf")

        def print_line(record: Mapping[str, Any], progress: float | None) -> None:
            nonlocal printed
            if time.monotonic() - printed >= _LINE_SECONDS or progress == 1:
                print(prefix + _describe(record), file=sys.stderr, flush=True)
                printed = time.monotonic()

        yield print_line
        return

    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    columns = (BarColumn(16), TimeElapsedColumn(), TextColumn("{task.description}", markup=False))
    with Progress(
        *columns, console=Console(stderr=True, soft_wrap=True), transient=True, redirect_stdout=False
    ) as display:
        task = display.add_task("preparing", total=None)

        def advance(record: Mapping[str, Any], progress: float | None) -> None:
            description = "scoring" if progress == 1 else _describe(record)
            display.update(task, description=description, completed=progress, total=None if progress is None else 1.01)

        yield advance


def closing_table(metrics: Mapping[str, Any], out: Path) -> str:
    rows = {name: metrics[name] for name in ("train", "dev", "test") if metrics[name]}
    rows |= {
        f"{name.replace('_', '-')} ({metrics['baselines_split']})": scores
        for name, scores in metrics["baselines"].items()
    }
    truth = metrics.get("generating_grammar", {})
    if truth:
        rows["true grammar (train)"] = truth
    columns = {
        key: column for key, column in _COLUMNS.items() if any(scores.get(key) is not None for scores in rows.values())
    }
    cells = [
        [
            name,
            *("" if scores.get(key) is None else format(scores[key], spec) for key, (_, spec) in columns.items()),
        ]
        for name, scores in rows.items()
    ]
    notes = [f"Scores in percent, by the {metrics['convention']!r} convention."] if "f1" in columns else []
    if "cross_entropy" in columns:
        notes.append("Bits per token: within the brackets, and of the raw text.")
    if others := [f"{name.replace('_', ' ')} {value:.4g}" for name, value in truth.items() if name not in _COLUMNS]:
        notes.append(f"Against the true grammar: {', '.join(others)}.")
    files = ", ".join(sorted(file.name for file in out.iterdir() if not file.name.startswith(".")))
    table = format_table(["", *(title for title, _ in columns.values())], cells)
    return f"\n{table}\n\n{' '.join(notes)}\nFiles in {out}: {files}"
