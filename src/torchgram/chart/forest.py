"""The forest: all the trees of a batch of sentences, packed as scores and a way to sum. It is the chart's only driver.

A subclass says how to sum over the trees, and `Forest` answers the rest: marginals and expected counts are the sum's
gradient (Eisner 2016). Most forests are `SemiringForest`s, which sum by a recursion. Spanning trees do not.

A tree makes at most one *choice* at each *site*: a symbol for a span, or a head for a word. A *probe* is a zero
score for each choice at each site, so the gradient by the probe says how often each choice is made.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torchgram.chart.batching import within_memory
from torchgram.chart.host import holds, postponed_checks
from torchgram.chart.modes import default_modes, recording
from torchgram.chart.precision import Guarded, Precision, for_any_scores, for_probabilities, widened, widest
from torchgram.chart.semirings import Semiring
from torchgram.chart.spans import Spans

#: Given a forest, a summing semiring and how often the answer must be differentiable, gives each sentence's
#: log-partition and the answer.
Question = Callable[["Forest", Semiring, int], tuple[Float[Tensor, " batch"], Tensor]]
#: In counting, the score of a part that has endlessly many derivations. No finite count comes near its exponent.
ENDLESS = 1e5


def as_unweighted(scores: Tensor) -> Tensor:
    """0 for every score but -inf. Under these the partition is the number of derivations."""
    return torch.zeros_like(scores).masked_fill(scores == -math.inf, -math.inf)


@dataclass(frozen=True, eq=False, kw_only=True)
class Forest(ABC):
    #: Whether the recursion's cells hold so few weights that rescaling them is most of its work.
    small_cells: ClassVar[bool] = False
    #: Whether a cell holds one weight, so that none can be lost beside a larger.
    one_weight_cells: ClassVar[bool] = False

    #: Log-weights by name. The first axis is the batch's, or has size 1 for what all sentences share.
    #: Any forest may have `span_scores`, shaped [#batch, n+1, n+1, #choices].
    scores: dict[str, Tensor]
    spans: Spans
    #: Whether the scores are log-probabilities. Otherwise they are inspected before a fast precision is trusted.
    normalized: bool = False

    @property
    @abstractmethod
    def real_sites(self) -> Bool[Tensor, "batch ..."]:
        """Which sites of a padded tree are in their sentence."""

    @property
    @abstractmethod
    def sites(self) -> Int[Tensor, "sites 1+site"]:
        """The sentence of each row of the probe, and then its place in a padded tensor."""

    @property
    @abstractmethod
    def choices(self) -> int: ...

    @abstractmethod
    def log_total(
        self, summing: Semiring, probe: Float[Tensor, "sites choices"] | None = None, *, higher_order: bool = False
    ) -> Float[Tensor, " batch"]:
        """The log of the sum of each sentence's trees' weights, in the arithmetic of one of `precisions`.

        `higher_order` makes it differentiable more than once.
        """

    @abstractmethod
    def ranked(self, k: int, gains: Tensor | None = None) -> tuple[Int[Tensor, "sites k"], Float[Tensor, "batch k"]]:
        """`best`, and those derivations' scores, which are -inf where there are fewer than k."""

    @abstractmethod
    def sample(self, count: int, generator: torch.Generator | None = None) -> Int[Tensor, "sites count"]:
        """The choices of independent random trees, and -1 elsewhere."""

    @abstractmethod
    def tree_scores(self, trees: Int[Tensor, "count batch *site"]) -> Float[Tensor, "count batch"]:
        """The log-weight of padded trees; -inf for one that is not in the forest."""

    def fault(self, tree: Int[Tensor, "*site"], sentence: int) -> str | None:
        """Why a padded tree has no probability, where its shape alone rules it out."""
        return None

    def sparse(self) -> bool:
        """Whether rules are missing, so that one symbol's weight may fall ever further behind another's."""
        return False

    def lightest_tree(self) -> float:
        """A bound below the log-weight of any tree, where a cheap one is known."""
        return -math.inf

    def padded(self) -> "Forest":
        """The same forest, with its scores laid out by position as the public layer takes them."""
        return self

    def unambiguous(self) -> "Forest":
        """The same trees, with one derivation each."""
        return self

    def mismatch(self, other: "Forest") -> str | None:
        """Why the trees of another forest of this class cannot be compared with these, if they cannot."""
        same = (self.spans.lengths, self.spans.longest) == (other.spans.lengths, other.spans.longest)
        return None if same else "its sentences have other lengths, or other padding"

    @property
    def example(self) -> Tensor:
        """A tensor with the dtype and device of all the scores."""
        return next(iter(self.scores.values()))

    def map(self, change: Callable[[Tensor], Tensor]) -> Self:
        return replace(self, scores={name: change(table) for name, table in self.scores.items()})

    def to(self, dtype: torch.dtype) -> Self:
        return self if dtype == self.example.dtype else self.map(lambda table: table.to(dtype))

    def select(self, sentences: list[int]) -> Self:
        chosen = self.map(lambda table: table if len(table) == 1 else table[sentences])
        return replace(chosen, spans=self.spans.select(sentences))

    def _site_keys(self, sites: Int[Tensor, "sites 1+site"]) -> Int[Tensor, " sites"]:
        """One number for each site, whose digits in base n + 1 are its sentence and its place."""
        keys, *places = sites.unbind(1)
        for place in places:
            keys = keys * (self.spans.longest + 1) + place
        return keys

    @cached_property
    def _sorted_sites(self) -> tuple[Int[Tensor, " sites"], Int[Tensor, " sites"]]:
        return self._site_keys(self.sites).sort(stable=True)

    def locate(self, part: "Forest", sentences: list[int]) -> Int[Tensor, " sites"]:
        """Where the sites of `part`, which is `select(sentences)`, stand among this forest's. Padding stays padding."""
        sites, (keys, order) = part.sites.clone(), self._sorted_sites
        sites[:, 0] = sites.new_tensor(sentences)[sites[:, 0]]
        wanted = self._site_keys(sites)
        place = torch.searchsorted(keys, wanted).clamp_max(len(keys) - 1)
        return order[place.where(keys[place] == wanted, 0)]

    @property
    def site_shape(self) -> tuple[int, ...]:
        """The axes of a sentence's sites: (n,) where a site is a word, and (n + 1, n + 1) where it is a span."""
        longest = self.spans.longest
        site_axes = self.sites.shape[1] - 1
        return (longest,) if site_axes == 1 else (longest + 1, longest + 1)

    def pad(self, values: Tensor, fill: float = 0) -> Tensor:
        """Values by site, laid out as [batch, *site, ...]."""
        shape = (len(self.spans.lengths), *self.site_shape)
        return values.new_full((*shape, *values.shape[1:]), fill).index_put(self.sites.unbind(1), values)

    def assemble(self, choices: Int[Tensor, "sites count"]) -> Int[Tensor, "count batch *site"]:
        """Padded trees, from their choices."""
        return self.pad(choices, -1).movedim(-1, 0)

    def new_probe(self) -> Float[Tensor, "sites choices"]:
        return self.example.new_zeros(len(self.sites), self.choices).requires_grad_()

    def probed(self) -> tuple[Self, Float[Tensor, "sites choices"]]:
        """A forest and a probe that together have these scores, where no gradient but the probe's is wanted."""
        return self.map(Tensor.detach), self.new_probe()

    @cached_property
    def precisions(self) -> list[Precision]:
        if self.normalized:
            return for_probabilities(self.example, self.small_cells, self.lightest_tree())
        return for_any_scores([*self.scores.values()], self.sparse(), self.one_weight_cells)

    def _answer(self, question: Question, precisions: Sequence[Precision], dtype: torch.dtype, by_site: bool) -> Tensor:
        """Each sentence's or site's answer, from the first precision that finds a tree and does not overflow."""

        def computation(scores: Sequence[Tensor], precision: Precision, derivatives: int) -> tuple[Tensor, Tensor]:
            forest = replace(self, scores=dict(zip(self.scores, scores, strict=True))).to(precision.dtype)
            with within_memory(self.spans.memory):
                log_partition, answer = question(forest, precision.semiring, derivatives)
            return log_partition, answer.to(dtype)

        log_partition, answer = Guarded.apply(computation, precisions, *self.scores.values())
        if len(precisions) == 1:
            return answer
        sums = answer.detach().reshape(len(answer), -1).sum(1).to(log_partition.dtype)
        checks = log_partition.index_add(0, self.sites[:, 0], sums) if by_site else log_partition + sums
        if holds((sound := checks.isfinite()).all(), postponed_checks()):
            return answer
        lost = (~sound.cpu()).nonzero()[:, 0].tolist()
        part = self.select(lost)
        redone = part._answer(question, precisions[1:], dtype, by_site)
        places = self.locate(part, lost) if by_site else torch.tensor(lost, device=answer.device)
        return answer.index_put((places,), redone)

    @recording
    def log_partition(self) -> Float[Tensor, " batch"]:
        """The log of the sum of each sentence's trees' weights, in the widest dtype; -inf where there is no tree."""
        return self._answer(_log_partition, self.precisions, widest(self.spans.device), by_site=False)

    @recording
    def marginals(self) -> Float[Tensor, "sites choices"]:
        """The probability of each choice at each site; 0 throughout a sentence with no tree."""
        return self._answer(ask_marginals, self.precisions, self.example.dtype, by_site=True)

    @recording
    def ask(self, question: Question) -> Tensor:
        """Each sentence's answer to a question that has a recursion of its own, in the widest dtype."""
        return self._answer(question, widened(self.precisions), widest(self.spans.device), by_site=False)

    def for_best(self) -> Self:
        """The forest without gradients, in the dtype in which best derivations are found."""
        return self.map(Tensor.detach).to(self.example.dtype if self.normalized else self.precisions[0].dtype)

    def best(self, k: int = 1, gains: Float[Tensor, "sites choices"] | None = None) -> Int[Tensor, "sites k"]:
        """The choices of the k best derivations, best first, and -1 elsewhere. `gains` adds to their scores."""
        return self.ranked(k, gains)[0]

    def minimum_risk(self) -> Int[Tensor, "sites 1"]:
        """The choices of the tree with the most parts expected to be right (Goodman 1996)."""
        raise NotImplementedError

    @default_modes
    def log_prob(self, trees: Int[Tensor, "count batch *site"], log_partition: Tensor) -> Float[Tensor, "count batch"]:
        """The log-probability of padded trees, given `log_partition()`; -inf for one that is not in the forest."""
        scores = self.to(log_partition.dtype).tree_scores(trees)
        differences = (scores - log_partition).masked_fill(scores == -math.inf, -math.inf)
        # Rounding can leave a dominant tree just above 0. The gradient is still the difference's.
        return differences - differences.detach().clamp_min(0)

    @recording
    def cross_entropy(self, other: "Forest") -> Float[Tensor, " batch"]:
        """-Σ p(tree) log q(tree), where q is `other`: its log-partition, less the score expected under this forest.

        Both must be padded and unambiguous. It is 0 where this forest has no tree, and inf where q lacks one of them.
        """
        # This is a small difference of large numbers, so float32 is too coarse.
        dtype, batch = widest(self.spans.device), len(self.spans.lengths)
        other = other.to(dtype)
        scored = dict(other.scores)
        if other.spans is not self.spans and (allowed := other.spans.allowed) is not None:
            barred = allowed.to(other.example).log()[..., None]
            scored["span_scores"] = scored.get("span_scores", 0) + barred.where(other.spans.real_spans[..., None], 0)
        # A copy of the scores for each sentence gives each its own counts, shaped like the scores that they meet.
        by_sentence = dict(self.to(dtype).scores)
        for name, table in scored.items():
            by_sentence[name] = by_sentence.get(name, 0) + table.new_zeros(batch, *table.shape[1:])
        counting = replace(self, scores=by_sentence)

        def count(forest: Forest, semiring: Semiring, derivatives: int) -> tuple[Tensor, Tensor]:
            tables = [forest.scores[name].requires_grad_() for name in scored]
            log_partition = forest.log_total(semiring, higher_order=derivatives > 0)
            counts = _gradients(log_partition, tables, derivatives)
            return log_partition, torch.cat([table.flatten(1) for table in counts], 1)

        counts = counting._answer(count, widened(self.precisions), dtype, by_site=False)
        scores = torch.cat([table.expand_as(by_sentence[name]).flatten(1) for name, table in scored.items()], 1)
        absent = scores == -math.inf
        result = other.log_partition().nan_to_num(neginf=0) - (counts * scores.masked_fill(absent, 0)).sum(1)
        result = result.clamp_min(0).masked_fill(~(counts > 0).any(1), 0)
        return result.masked_fill(self.uses_any(absent, counts), math.inf)

    def uses_any(
        self, marked: Bool[Tensor, "batch scores"], counts: Float[Tensor, "batch scores"]
    ) -> Bool[Tensor, " batch"]:
        """Whether some tree uses one of the marked scores, given how often each is expected to be used."""
        return ((counts > 0) & marked).any(1)


def _gradients(value: Tensor, inputs: Sequence[Tensor], derivatives: int) -> tuple[Tensor, ...]:
    return torch.autograd.grad(value.sum(), inputs, create_graph=derivatives > 0, materialize_grads=True)


def _log_partition(forest: Forest, semiring: Semiring, derivatives: int) -> tuple[Tensor, Tensor]:
    value = forest.log_total(semiring, higher_order=derivatives > 1)
    return value, value


def ask_marginals(forest: Forest, semiring: Semiring, derivatives: int) -> tuple[Tensor, Tensor]:
    forest, probe = (forest, forest.new_probe()) if derivatives else forest.probed()
    value = forest.log_total(semiring, probe, higher_order=derivatives > 0)
    return value, _gradients(value, [probe], derivatives)[0]


def pick(scores: Float[Tensor, "#batch ..."], sentence: Int[Tensor, " items"], *index: Tensor) -> Tensor:
    """Index scores that the sentences may share."""
    return scores[(sentence % len(scores), *index)]
