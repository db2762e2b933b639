"""What every distribution over trees offers. Each answer is an inside pass or a gradient of one."""

import math
from collections.abc import Sequence
from functools import cached_property

import torch
from jaxtyping import Float, Int
from torch import Tensor

from torchgram.chart.distributions.forest import Forest
from torchgram.chart.distributions.inputs import check_shape, check_tensor
from torchgram.chart.distributions.precision import Precision, compute, precisions, recording, widened
from torchgram.chart.distributions.tracing import Ranking, Sampling, trace
from torchgram.chart.semirings import MAX, Semiring
from torchgram.errors import TorchgramError
from torchgram.settings import Positive, check_settings


def _log_partition(forest: Forest, semiring: Semiring, derivatives: int) -> tuple[Tensor, Tensor]:
    value = forest.inside(semiring, plain=derivatives > 1)
    return value, value


def _gradients(value: Tensor, inputs: Sequence[Tensor], derivatives: int) -> tuple[Tensor, ...]:
    return torch.autograd.grad(value.sum(), inputs, create_graph=derivatives > 0, materialize_grads=True)


def _marginals(forest: Forest, semiring: Semiring, derivatives: int) -> tuple[Tensor, Tensor]:
    probe = forest.new_probe()
    value = (forest if derivatives else forest.map(Tensor.detach)).inside(semiring, probe, plain=derivatives > 0)
    return value, _gradients(value, [probe], derivatives)[0]


def _entropy(forest: Forest, semiring: Semiring, derivatives: int) -> tuple[Tensor, Tensor]:
    """The log-partition less the expected score. A copy of the grammar for each sentence gives its own counts."""
    batch = len(forest.lengths)
    forest = forest.map(lambda scores: scores.expand(batch, *scores.shape[1:]).requires_grad_())
    scores = list(forest.scores.values())
    value = forest.inside(semiring, plain=derivatives > 0)
    entropy = value.masked_fill(value == -math.inf, 0)
    for counts, each in zip(_gradients(value, scores, derivatives), scores, strict=True):
        entropy = entropy - (counts * each.masked_fill(each == -math.inf, 0)).reshape(batch, -1).sum(1)
    # Rounding can leave a lone tree's entropy just below 0.
    return value, (entropy if derivatives else entropy.detach()).clamp_min(0)


class TreeDistribution:
    """For each sentence of a batch, a distribution over trees in proportion to the exponent of their scores.

    A tree is a tensor of whole numbers: a symbol for each span or a head for each word, and -1 elsewhere.
    Properties are computed when first read, from the scores as they were when the distribution was made,
    and have gradients if the scores had them then.
    """

    def __init__(self, forest: Forest) -> None:
        self._forest = forest

    @cached_property
    def _precisions(self) -> list[Precision]:
        return precisions(self._forest)

    @cached_property
    def _unambiguous(self) -> Forest:
        with recording(self._forest.example.device):
            return self._forest.unambiguous()

    @cached_property
    def log_partition(self) -> Float[Tensor, " batch"]:
        """The log of the sum of the trees' weights; -inf for a sentence with no tree."""
        return compute(_log_partition, self._forest, self._precisions)

    @cached_property
    def marginals(self) -> Float[Tensor, "batch ..."]:
        """The probability of each part of a tree, such as a labelled span or an arc."""
        return compute(_marginals, self._forest, self._precisions)

    @cached_property
    def entropy(self) -> Float[Tensor, " batch"]:
        """In nats; 0 for a sentence with no tree."""
        # It is a small difference of large numbers, so float32 is too coarse.
        return compute(_entropy, self._unambiguous, widened(precisions(self._unambiguous)))

    @cached_property
    def argmax(self) -> Int[Tensor, "batch ..."]:
        """The most probable tree; -1 throughout for a sentence with none."""
        return self.topk(1)[0]

    def topk(self, k: Positive) -> Int[Tensor, "k batch *sites"]:
        """The most probable trees, best first. Where a sentence has fewer, the rest are -1 throughout."""
        check_settings(TreeDistribution.topk, {"k": k})
        device = self._forest.example.device
        with recording(device):
            forest = self._unambiguous.map(Tensor.detach)
            probe = forest.new_probe()
            best = forest.inside(MAX if k == 1 else Ranking(k, device), probe).reshape(-1, k)
            return forest.assemble(trace(lambda ranks: best[:, ranks], k, probe).transpose(0, 1))

    def sample(
        self, count: Positive = 1, generator: torch.Generator | None = None
    ) -> Int[Tensor, "count batch *sites"]:
        """Independent random trees; -1 throughout for a sentence with none."""
        check_settings(TreeDistribution.sample, {"count": count})

        def draw(forest: Forest, semiring: Semiring, derivatives: int) -> tuple[Tensor, Tensor]:
            probe = forest.new_probe()
            value = forest.inside(Sampling(semiring, generator), probe)
            return value, trace(lambda some: value[:, None].expand(-1, count)[:, some], count, probe)

        with recording(self._forest.example.device):
            parts = compute(draw, self._forest.map(Tensor.detach), widened(self._precisions))
            return self._forest.assemble(parts.transpose(0, 1))

    def log_prob(self, trees: Int[Tensor, "..."]) -> Float[Tensor, "... batch"]:
        """The log-probability of trees, with any leading axes; -inf for what is not a tree of the distribution."""
        forest = self._forest
        sites = forest.sites
        check_tensor("trees", trees, "whole numbers", sites.device)
        leading = trees.shape[: max(0, trees.dim() - sites.dim())]
        check_shape("trees", trees, "like argmax, after any leading axes", (*leading, *sites.shape))
        trees = trees.long().masked_fill(~sites, -1).reshape(-1, *sites.shape)
        if len(wrong := trees[(trees < -1) | (trees >= forest.choices)]):
            raise TorchgramError(f"trees must hold numbers from -1 to {forest.choices - 1}, not {int(wrong[0])}")
        with torch.autocast(sites.device.type, enabled=False):
            scores = forest.score(trees)
        return (scores - self.log_partition).masked_fill(scores == -math.inf, -math.inf).view(*leading, len(sites))
