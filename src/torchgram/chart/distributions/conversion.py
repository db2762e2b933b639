"""From the scores that a context-free model gives the chart to the public distribution with those scores."""

from collections.abc import Sequence

from torch.nn.utils.rnn import pad_sequence

from torchgram.chart.distributions.base import TreeDistribution
from torchgram.chart.distributions.context_free import SCFGDistribution
from torchgram.chart.distributions.low_rank import LowRankDistribution
from torchgram.chart.inside import Scores
from torchgram.chart.low_rank import LowRankRules
from torchgram.chart.preterminals import PreterminalRules
from torchgram.chart.rules import DenseRules
from torchgram.errors import TorchgramError


def as_distribution(scores: Scores, lengths: Sequence[int]) -> TreeDistribution:
    """`scores` must have a leaf for each token, as for a plan that shares no spans."""
    leaves, rules = pad_sequence(list(scores.leaves.split(list(lengths))), batch_first=True), scores.rules
    if isinstance(rules, DenseRules):
        return SCFGDistribution(leaves, rules.scores, scores.root, lengths)
    if isinstance(rules, PreterminalRules):
        return SCFGDistribution(leaves[..., rules.parents :], rules.scores, scores.root, lengths)
    if isinstance(rules, LowRankRules):
        factors = rules.parent, rules.left, rules.right
        return LowRankDistribution(leaves[..., rules.parents :], *factors, scores.root, lengths)
    raise TorchgramError("a written grammar has no distribution, since its trees need not have one symbol a span")
