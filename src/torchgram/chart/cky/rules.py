"""What the recursion asks of a way to store binary rules. `dense/`, `low_rank/` and `sparse/` are the ways."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from jaxtyping import Float, Int
from torch import Tensor

from torchgram.chart.cky.plan import Plan, SpanStep
from torchgram.chart.cky.recomputed import RecomputedStep
from torchgram.chart.semirings import Cells, Semiring
from torchgram.chart.storage import Chart

Children = Float[Tensor, "groups spans splits cell"]
#: Multiplies the cells of the next step by their span scores.
Scorer = Callable[[Cells], Cells]


def step_scorer(semiring: Semiring, span_scores: Float[Tensor, "rows symbols"] | None, plan: Plan) -> Scorer:
    if span_scores is None or not plan.steps:
        return lambda cells: cells
    by_step = iter(span_scores.split([step.size for step in plan.steps]))
    return lambda cells: semiring.times(cells, semiring.lift(next(by_step)))


@dataclass(frozen=True)
class GrammarScores:
    """The log-weights of a binary grammar, for the leaves of one plan."""

    #: The columns are the last of the symbols. The others emit nothing.
    leaves: Float[Tensor, "words emitting"]
    rules: "RuleStorage"
    root: Float[Tensor, "#batch symbols"]
    #: Each leaf's row in `leaves`. None gives each leaf a row of its own.
    leaf_rows: Int[Tensor, " leaves"] | None = None

    @property
    def silent_symbols(self) -> int:
        """How many symbols have a place in a leaf's cell, but emit nothing."""
        return self.root.shape[-1] - self.rules.first_leaf_symbol - self.leaves.shape[-1]

    def by_leaf(self) -> Float[Tensor, "leaves emitting"]:
        return self.leaves if self.leaf_rows is None else self.leaves.index_select(0, self.leaf_rows)


class ClassScores(NamedTuple):
    """Span scores where many rows of a plan have the same."""

    table: Float[Tensor, "classes symbols_or_1"]
    classes: Int[Tensor, " rows"]

    def by_row(self) -> Float[Tensor, "rows symbols_or_1"]:
        return self.table.index_select(0, self.classes)


SpanScores = Float[Tensor, "rows symbols_or_1"] | ClassScores | None


class StepChart(Protocol):
    """A chart that can compute the spans of a step from their children."""

    def combine(self, step: SpanStep) -> Cells: ...
    def append(self, cells: Cells) -> None: ...
    def __getitem__(self, rows: Int[Tensor, "..."]) -> Cells: ...


class RuleStorage(ABC):
    """Binary rules, with all that depends on how they are stored."""

    @property
    def first_leaf_symbol(self) -> int:
        """The first symbol that has a place in a leaf's cell."""
        return 0

    @abstractmethod
    def leaf_cells(
        self, semiring: Semiring, leaves: Float[Tensor, "leaves+1 symbols"], span_scores: Tensor | None
    ) -> Cells:
        """The cells of row 0 and of the leaves, from their scores and any span scores of those rows."""

    @abstractmethod
    def torch_pass(
        self,
        semiring: Semiring,
        leaves: Float[Tensor, "leaves+1 cell"],
        symbols: int,
        plan: Plan,
        span_scores: Float[Tensor, "rows symbols"] | None,
        rows: Int[Tensor, " wanted"],
        higher_order: bool,
    ) -> Float[Tensor, "wanted cell"]:
        """Fill the chart above the leaves in PyTorch, and read these rows. `span_scores` begin after the leaves."""

    def has_kernel(self, semiring: Semiring, plan: Plan) -> bool:
        return False

    def kernel_pass(
        self, semiring: Semiring, leaves: Cells, plan: Plan, span_scores: Tensor | None, wanted: Tensor
    ) -> Cells:
        """`torch_pass` in the compiled kernel, where `has_kernel`. `wanted` has the numbers of spans, not rows."""
        raise NotImplementedError

    def kernel_from_scores(
        self, semiring: Semiring, scores: GrammarScores, plan: Plan, span_scores: SpanScores, rows: Tensor
    ) -> list[Cells] | None:
        """The `cell_parts` of these rows, if there is a kernel that makes the leaves' cells too."""
        return None

    def cell_parts(self, filled: Cells, leaves: Cells, plan: Plan, rows: Int[Tensor, " wanted"]) -> list[Cells]:
        """The whole cells of these rows, in parts that have every symbol between them. `filled` is a pass's result."""
        return [filled]

    def symbol_parts(self, scores: Float[Tensor, "batch symbols"]) -> Sequence[Tensor]:
        """Scores of all the symbols, divided as in `cell_parts`."""
        return [scores]


class Rules(RuleStorage):
    """Rules that make each span's cell from its children's cells alone, so that one chart serves."""

    @abstractmethod
    def lift(self, semiring: Semiring) -> tuple[Cells, ...]:
        """The rules' weights in the semiring; `combine` is given them back."""

    @abstractmethod
    def combine(self, semiring: Semiring, left: Children, right: Children, *weights: Cells) -> Cells:
        """parent[a] = Σ over splits and rules a → b c of weight · left[b] · right[c]."""

    def finish(self, semiring: Semiring, cells: Cells) -> Cells:
        """What follows a leaf's emission, such as unary rules. `combine` does the same for its own results."""
        return cells

    @abstractmethod
    def products(self, semiring: Semiring, splits: int) -> int:
        """How many products `combine` holds at once for one span."""

    def leaf_cells(self, semiring: Semiring, leaves: Tensor, span_scores: Tensor | None) -> Cells:
        cells = self.finish(semiring, semiring.lift(leaves))
        return cells if span_scores is None else semiring.times(cells, semiring.lift(span_scores))

    def open_chart(self, semiring: Semiring, first: Cells, size: int, higher_order: bool) -> StepChart:
        """A chart that begins with the cells `first`, and has room for `size` in all."""
        return RuleChart(semiring, self, first, size, higher_order)

    def torch_pass(
        self,
        semiring: Semiring,
        leaves: Cells,
        symbols: int,
        plan: Plan,
        span_scores: Tensor | None,
        rows: Tensor,
        higher_order: bool,
    ) -> Cells:
        scored = step_scorer(semiring, span_scores, plan)
        chart = self.open_chart(semiring, leaves, plan.size, higher_order)
        for step in plan.steps:
            parents = semiring.widen(chart.combine(step), symbols)
            chart.append(scored(parents.flatten(0, 1)))
        return chart[rows]


class RuleChart(Chart):
    """The `StepChart` for any rules in any semiring."""

    def __init__(self, semiring: Semiring, rules: Rules, first: Cells, size: int, higher_order: bool) -> None:
        super().__init__(size, first)
        self.semiring, self.rules, self.weights, self.higher_order = semiring, rules, rules.lift(semiring), higher_order

    def combine(self, step: SpanStep) -> Cells:
        if self.higher_order:
            return self.rules.combine(self.semiring, self[step.left], self[step.right], *self.weights)
        products = self.rules.products(self.semiring, step.left.shape[-1])
        self.handle, parents = RecomputedStep.apply(
            self.handle, self.buffer, step, self.semiring, self.rules.combine, products, *self.weights
        )
        return parents
