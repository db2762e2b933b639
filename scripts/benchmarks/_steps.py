"""Timing the EM trainer's own steps."""

import copy
from collections.abc import Sequence

from torchgram import EM, SCFG, Sentence


def em_step_seconds(model: SCFG, train: Sequence[Sentence], bracketed: bool = True, repeats: int = 8) -> float:
    """The fastest step, E and M together. The first, which also plans the batches, is left out."""
    sentences = train if bracketed else [Sentence(each.words, each.tags) for each in train]
    history = EM(iterations=repeats + 1, tolerance=0).fit(copy.deepcopy(model), sentences)
    return min(record["seconds"] for record in history[1:])
