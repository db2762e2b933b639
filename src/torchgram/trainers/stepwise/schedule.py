"""How many updates stepwise EM makes, on which sentences, and with what weight."""

import math
import random
from collections.abc import Sequence
from typing import NamedTuple, Self

from torchgram.corpus.sentence import Sentence

#: Minibatches in one iteration, and the fewest sentences whose counts are steady enough to make one.
_UPDATES, _SMALLEST_BATCH = 20, 128
#: Unless told, a corpus of up to this many sentences gets the most iterations, and a larger one fewer.
_SENTENCES, _MOST_ITERATIONS, _FEWEST_ITERATIONS = 4000, 10, 3
#: A corpus of fewer sentences than this is learned in fewer updates, by the root of its size.
_SMALL_CORPUS, _FEWEST_UPDATES = 2500, 4


def minibatches(sentences: Sequence[Sentence], generator: random.Random, count: int = _UPDATES) -> list[list[Sentence]]:
    """They cover the corpus. Those of a small corpus overlap, so that none is too small."""
    order = generator.sample(sentences, len(sentences))
    size = max(math.ceil(len(order) / count), min(len(order), _SMALLEST_BATCH))
    return [[order[(batch * size + at) % len(order)] for at in range(size)] for batch in range(count)]


class Schedule(NamedTuple):
    #: The iterations of a grammar that needs the whole effort, and the updates in each.
    iterations: int
    updates: int
    #: Whether the user chose the iterations. The step size then falls in their last third, and otherwise in the last.
    chosen: bool

    @classmethod
    def of(cls, iterations: int | None, sentences: int) -> Self:
        if iterations:
            return cls(iterations, _UPDATES, chosen=True)
        shrink = math.sqrt(min(1, _SENTENCES / sentences))
        updates = _UPDATES / shrink * math.sqrt(min(1, sentences / _SMALL_CORPUS))
        iterations = max(_FEWEST_ITERATIONS, round(_MOST_ITERATIONS * shrink))
        return cls(iterations, max(_FEWEST_UPDATES, round(updates)), chosen=False)

    def weights(self, step_size: float, iteration: int, planned: int) -> list[float]:
        """The weight of each update in one of a grammar's `planned` iterations.

        Large steps shake the grammar out of poor optima; a plain mean at the end takes their noise away.
        """
        settling = planned // 3 if self.chosen else 1
        # Updates count from 0 where the step size begins to fall.
        first_update = (iteration - (planned - settling)) * self.updates
        return [1 / (1 / step_size + max(update, 0)) for update in range(first_update, first_update + self.updates)]
