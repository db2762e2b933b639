"""Scoring spans (Kitaev and Klein 2018) or arcs (Dozat and Manning 2017), and asking the layer about those scores.

A part's labels are summed before the layer sees them, and divided again afterwards, so the chart has one label.
"""

import math
from collections.abc import Sequence

import torch
from jaxtyping import Float, Int
from torch import Tensor, nn
from torch.nn.functional import pad

from torchgram.chart.cky.forest import BracketForest
from torchgram.chart.semirings import log_sum
from torchgram.corpus.sentence import Sentence
from torchgram.distributions.arcs import ArcDistribution
from torchgram.distributions.context_free import SpanDistribution
from torchgram.errors import TorchgramError
from torchgram.models.treebank.annotation import top_is_labelled
from torchgram.models.treebank.encoder.context import States, hidden_layer
from torchgram.models.treebank.labels import Labels
from torchgram.models.treebank.marginals import ArcMarginals, Marginals
from torchgram.models.treebank.masks import SpanLabels, allowed_heads, allowed_labels

#: The size of the vectors that score relations, as a share of those that score heads.
_RELATION_SHARE = 3 / 8
#: Arcs and spans longer than this have one learned score for their length.
_FARTHEST = 16


def _split_difference(log_partitions: Float[Tensor, " 2*batch"]) -> Float[Tensor, " batch"]:
    """The loss, from the log-partitions of all trees and then of the annotated ones; inf where there are none."""
    everything, annotated = log_partitions.chunk(2)
    return everything - annotated


class SpanScorer(nn.Module):
    """Its scores are [spans, chains], for the spans that `_spans` lists. The empty chain scores 0."""

    def __init__(self, labels: Labels, size: int, hidden: int, completeness: float) -> None:
        super().__init__()
        self.labels, self.chains, self.completeness = labels, SpanLabels(tuple(labels.chains)), completeness
        # A boundary is the two words beside it.
        self.starts, self.ends = nn.Linear(2 * size, hidden), nn.Linear(2 * size, hidden, bias=False)
        self.contents = nn.Linear(size, hidden, bias=False)
        self.widths = nn.Embedding(_FARTHEST, hidden, _weight=torch.zeros(_FARTHEST, hidden))
        self.output = nn.Linear(hidden, len(labels.chains) - 1)
        nn.init.constant_(self.output.bias, -math.log(len(labels.chains)))
        # Whether two boundaries match, whatever the label, is a product of the two.
        self.opening, self.closing = hidden_layer(2 * size, hidden), hidden_layer(2 * size, hidden)
        self.matching = nn.Parameter(torch.zeros(hidden, hidden))

    @staticmethod
    def _spans(lengths: Sequence[int], device: torch.device) -> tuple[Int[Tensor, " spans"], ...]:
        """The sentence, start and end of every span."""
        within = torch.arange(max(lengths) + 1) <= torch.tensor(lengths)[:, None]
        return within[:, None].expand(-1, within.shape[1], -1).triu(1).nonzero().to(device).unbind(1)

    def forward(self, states: States, lengths: list[int]) -> Float[Tensor, "spans chains"]:
        boundaries = torch.cat([states[:, :-1], states[:, 1:]], -1)
        sentence, start, end = self._spans(lengths, states.device)
        dtype, first_row = self.matching.dtype, sentence * boundaries.shape[1]

        def at(table: Float[Tensor, "batch n+1 hidden"], boundary: Int[Tensor, " spans"]) -> Tensor:
            return table.flatten(0, 1).index_select(0, first_row + boundary)

        hidden = at(self.starts(boundaries), start) + at(self.ends(boundaries), end)
        # The sum over a span's words is a difference of running sums, which bfloat16 would round too much.
        running_sums = self.contents(states[:, :-1]).to(dtype).cumsum(1)
        contents = (at(running_sums, end) - at(running_sums, start)) / (end - start).to(dtype).sqrt()[:, None]
        widths = self.widths.weight.index_select(0, (end - start).clamp_max(_FARTHEST) - 1)
        hidden = hidden + (contents + widths).to(hidden.dtype)
        matches = self.opening(boundaries) @ self.matching @ self.closing(boundaries).mT
        return pad(self.output(hidden.relu()).to(dtype) + matches[sentence, start, end, None].to(dtype), (1, 0))

    def _padded(self, scores: Float[Tensor, "spans ..."], lengths: list[int]) -> Float[Tensor, "batch n+1 n+1 ..."]:
        table = scores.new_zeros(len(lengths), max(lengths) + 1, max(lengths) + 1, *scores.shape[1:])
        return table.index_put(self._spans(lengths, scores.device), scores)

    def _annotated(self, scores: Tensor, sentences: Sequence[Sentence], completeness: Sequence[float]) -> Tensor:
        weights = self.chains.log_weights(sentences, completeness, [])
        return scores + weights[self._spans(list(map(len, sentences)), weights.device)].to(scores)

    def _shares(self, sentences: Sequence[Sentence]) -> list[float]:
        """Among whole trees, one that lacks its top label says nothing about the spans that it leaves out."""
        return [
            self.completeness if self.completeness < 1 or top_is_labelled(sentence, self.labels.labelled) else 0
            for sentence in sentences
        ]

    def losses(self, scores: Float[Tensor, "spans chains"], sentences: Sequence[Sentence]) -> Float[Tensor, " batch"]:
        lengths, annotated = list(map(len, sentences)), self._annotated(scores, sentences, self._shares(sentences))
        both = [self._padded(scores.logsumexp(1), lengths), self._padded(log_sum(annotated, 1), lengths)]
        return _split_difference(SpanDistribution(torch.cat(both), lengths * 2).log_partition)

    def distribution(self, scores: Tensor, lengths: list[int]) -> SpanDistribution:
        return SpanDistribution(self._padded(scores, lengths), lengths)

    def marginals(self, scores: Tensor, sentences: Sequence[Sentence], tags: Float[Tensor, "tokens tags"]) -> Marginals:
        lengths = list(map(len, sentences))
        if any(sentence.brackets for sentence in sentences):
            scores = self._annotated(scores, sentences, [0] * len(sentences))
        forest = SpanDistribution(self._padded(log_sum(scores, 1), lengths), lengths)._forest
        assert isinstance(forest, BracketForest)
        chains = self._padded(scores.softmax(1).nan_to_num(0), lengths)[forest.sites.unbind(1)]
        return Marginals(forest, self._span_marginals(forest) * chains, tags)

    def _span_marginals(self, forest: BracketForest) -> Tensor:
        """[rows, 1]: the probability that each span is a node."""
        return forest.marginals()


class WholeTreeScorer(SpanScorer):
    """For a treebank of whole trees, where every span's chain is known and can be learned by itself.

    That is more accurate than the chart's loss. Its marginals need not be those of any distribution over trees.
    """

    def _annotated(self, scores: Tensor, sentences: Sequence[Sentence], completeness: Sequence[float]) -> Tensor:
        """A span that crosses a bracket is in no tree, so here it has the empty chain."""
        annotated = super()._annotated(scores, sentences, completeness)
        return torch.cat(
            [scores[:, :1].where(annotated.isneginf().all(1, keepdim=True), annotated[:, :1]), annotated[:, 1:]], 1
        )

    def losses(self, scores: Float[Tensor, "spans chains"], sentences: Sequence[Sentence]) -> Float[Tensor, " batch"]:
        by_span = scores.logsumexp(1) - log_sum(self._annotated(scores, sentences, self._shares(sentences)), 1)
        return self._padded(by_span, list(map(len, sentences))).sum((1, 2))

    def _span_marginals(self, forest: BracketForest) -> Tensor:
        """Every span is scored as if it were a node. Row 0 is no span."""
        return forest.sites[:, 2:] > 0


class ArcScorer(nn.Module):
    """Its scores are [batch, n, n+1, relations]. The state before a sentence stands for the root."""

    def __init__(self, labels: Labels, size: int, hidden: int) -> None:
        super().__init__()
        self.relations, narrow = [chain[0] for chain in labels.chains[1:]], max(1, round(_RELATION_SHARE * hidden))
        self.dependent, self.head = hidden_layer(size, hidden), hidden_layer(size, hidden)
        self.relation_dependent, self.relation_head = hidden_layer(size, narrow), hidden_layer(size, narrow)
        self.arc_weights = nn.Parameter(torch.zeros(hidden + 1, hidden))
        self.relation_weights = nn.Parameter(torch.zeros(narrow + 1, len(self.relations) * (narrow + 1)))
        #: Each dependent's own score for a head at each distance.
        self.distances = nn.Linear(hidden, 2 * _FARTHEST + 1)

    def forward(self, states: States, lengths: list[int]) -> Float[Tensor, "batch n n+1 relations"]:
        def with_bias(vectors: Tensor) -> Tensor:
            return pad(vectors, (0, 1), value=1)

        words, heads, dtype = states[:, 1:-1], states[:, :-1], self.arc_weights.dtype
        dependents, position = self.dependent(words), torch.arange(heads.shape[1], device=states.device)
        arcs = with_bias(dependents) @ self.arc_weights @ self.head(heads).mT
        distance = (position - position[1:, None]).clamp(-_FARTHEST, _FARTHEST) + _FARTHEST
        # No word is its own head, so that distance stands for the root.
        distance[:, 0] = _FARTHEST
        arcs = arcs.to(dtype) + self.distances(dependents).gather(2, distance.expand_as(arcs)).to(dtype)
        relation_heads = with_bias(self.relation_head(heads))
        by_relation = (with_bias(self.relation_dependent(words)) @ self.relation_weights).reshape(
            len(words), -1, relation_heads.shape[-1]
        )
        relations = (by_relation @ relation_heads.mT).unflatten(1, (words.shape[1], -1)).mT
        return arcs[..., None] + relations.to(dtype).log_softmax(-1)

    def _annotated(self, scores: Tensor, sentences: Sequence[Sentence]) -> Tensor:
        relations = allowed_labels(self.relations, [sentence.relations for sentence in sentences], scores.shape[1], [])
        allowed = allowed_heads(sentences).to(scores.device)[..., None] & relations.to(scores.device)[:, :, None]
        return scores.masked_fill(~allowed, -math.inf)

    def losses(self, scores: Tensor, sentences: Sequence[Sentence]) -> Float[Tensor, " batch"]:
        both = torch.cat([scores.logsumexp(-1), log_sum(self._annotated(scores, sentences), -1)])
        return _split_difference(ArcDistribution(both, list(map(len, sentences)) * 2, projective=False).log_partition)

    def distribution(self, scores: Tensor, lengths: list[int]) -> ArcDistribution:
        return ArcDistribution(scores, lengths, projective=False)

    def marginals(
        self, scores: Tensor, sentences: Sequence[Sentence], tags: Float[Tensor, "tokens tags"]
    ) -> ArcMarginals:
        if bracketed := [sentence for sentence in sentences if sentence.spans and not sentence.heads]:
            raise TorchgramError(
                f"{bracketed[0].origin or 'input'}: this parser's arcs may cross, so it cannot respect brackets; "
                "give it heads to respect"
            )
        if any(sentence.known_heads for sentence in sentences):
            scores = self._annotated(scores, sentences)
        lengths = list(map(len, sentences))
        arcs = self.distribution(log_sum(scores, -1), lengths).marginals
        return ArcMarginals(arcs[..., None] * scores.softmax(-1).nan_to_num(0), lengths, tags)
