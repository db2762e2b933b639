"""Güngör's proximity parser on Turkish and the WSJ sample. The paper has no scores to compare with."""

from collections.abc import Iterator
from typing import Any

from reproduction import Row, corpus, train

SETUPS = {
    "papers": ("with punctuation and the whole-sentence span", ()),
    "unsupervised": (
        "without punctuation or the whole-sentence span",
        ("data.punctuation=drop", "convention=unsupervised"),
    ),
}
BASELINES = {"left_branching": "left-branching", "right_branching": "right-branching", "random": "random"}


def _scores(scores: dict[str, Any]) -> str:
    return " / ".join(f"{scores[name]:.1f}" for name in ("non_crossing", "precision", "recall", "f1"))


def _rows(name: str, published: str, data: str, *overrides: str) -> Iterator[Row]:
    for setup, (description, settings) in SETUPS.items():
        [run] = train(f"gungor/{name.lower()}_{setup}", *overrides, *settings)
        yield Row(
            f"{name}, {description}: non-crossing / precision / recall / F1",
            published,
            _scores(run["test"]),
            "; ".join(f"{label} {_scores(run['baselines'][key])}" for key, label in BASELINES.items()),
            "",
            f"{data}; {run['test']['sentences']:,} test sentences",
        )


def rows() -> Iterator[Row]:
    yield from _rows(
        "Turkish",
        "no score; about half the parses look right to the author",
        "UD Turkish-IMST in place of the paper's corpus, with dependency subtrees as gold brackets",
        "experiment=gungor_turkish",
        f"data.folder='{corpus('ud/Turkish-IMST')}'",
    )
    yield from _rows("WSJ", "not in the paper", "WSJ sample, all lengths", "trainer=proximity", "data=wsj_sample")
