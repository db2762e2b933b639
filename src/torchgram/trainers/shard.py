"""A corpus made ready for a grammar, and divided among the run's processes."""

import copy
from collections.abc import Sequence

import numpy as np

from torchgram.chart.spans import admissible_work
from torchgram.corpus.sentence import Sentence
from torchgram.models.chart_model import ChartModel, Likelihood, Tables
from torchgram.trainers.processes import Processes


class Shard:
    """This process's share of a corpus, batched once. Its methods answer for the whole corpus."""

    def __init__(
        self, model: ChartModel, sentences: Sequence[Sentence], team: Processes, bracketed: bool = True
    ) -> None:
        self.team, self.bracketed = team, bracketed
        own = team.shard(
            sentences, lambda sentence: sum(admissible_work(len(sentence), sentence.spans if bracketed else ()))
        )
        self._take(model, own)

    def _take(self, model: ChartModel, sentences: Sequence[Sentence]) -> None:
        self.sentences, self._lengths = sentences, np.array(list(map(len, sentences)))
        self.batches = list(model.batches(sentences, self.bracketed))

    def without(self, model: ChartModel, sentences: Sequence[Sentence]) -> "Shard":
        shard, left_out = copy.copy(self), set(sentences)
        shard._take(model, [sentence for sentence in self.sentences if sentence not in left_out])
        return shard

    def likelihood(self, model: ChartModel) -> Likelihood:
        return self.team.pool(Likelihood.of(self._lengths, model.log_likelihoods(self.batches)))

    def expected_counts(self, model: ChartModel) -> tuple[Tables, Likelihood, list[Sentence]]:
        """Also gives this process's sentences that have no parse."""
        counts, values = model.expected_counts(self.batches)
        self.team.add_up(counts.values())
        unparsed = [self.sentences[number] for number in np.flatnonzero(~np.isfinite(values.numpy())).tolist()]
        return counts, self.team.pool(Likelihood.of(self._lengths, values)), unparsed
