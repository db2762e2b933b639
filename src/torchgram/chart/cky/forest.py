"""Forests of binary trees. A site is a span, laid out as a row of the plan, and a choice is its symbol."""

import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from itertools import combinations
from typing import ClassVar, Self

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor
from torch.nn.functional import pad

from torchgram.chart.batching import within_memory
from torchgram.chart.cky.inside import bracket_inside, inside, read_chart
from torchgram.chart.cky.plan import Plan, make_plan, reusable_plan
from torchgram.chart.cky.ranking import Ranker
from torchgram.chart.cky.rules import ClassScores, GrammarScores, RuleStorage, SpanScores
from torchgram.chart.forest import Forest, pick
from torchgram.chart.host import to_host
from torchgram.chart.modes import default_modes
from torchgram.chart.semiring_forest import SemiringForest
from torchgram.chart.semirings import MAX, Cells, Semiring
from torchgram.chart.series import as_array

#: The (start, end, symbol) of each node of a tree, parents before children and left before right.
Nodes = list[tuple[int, int, int]]
Column = Int[Tensor, " nodes"]


@dataclass(frozen=True, eq=False, kw_only=True)
class BinaryForest(SemiringForest):
    """What the forests with and without a grammar share: the plan, span scores, and reading and scoring trees."""

    @property
    @abstractmethod
    def by_sentence(self) -> bool:
        """Whether the plan keeps each sentence's spans together, as rules that differ by sentence need."""

    @abstractmethod
    def node_scores(self, sentence: Column, start: Column, end: Column, *symbols: Column) -> Float[Tensor, " nodes"]:
        """What each node adds to a tree's score, span scores aside, given its symbol and its two children's."""

    @property
    def plan(self) -> Plan:
        """The plan with a row for every admissible span."""
        spans, grouped = self.spans, self.by_sentence
        return spans.keep(
            ("plan", grouped),
            lambda: reusable_plan(spans.lengths, spans.mask, grouped, spans.device, spans.group_spans),
        )

    @property
    def real_sites(self) -> Bool[Tensor, "batch n+1 n+1"]:
        return self.spans.real_spans

    @property
    def sites(self) -> Int[Tensor, "rows 3"]:
        return self.spans.keep(("sites", self.by_sentence), self.plan.spans.long)

    def row_scores(self, probe: Float[Tensor, "rows choices"] | None) -> Float[Tensor, "rows choices_or_1"] | None:
        """All that is added to the rows of the plan: span scores, class scores and the probe."""
        added = [] if probe is None else [probe]
        if "span_scores" in self.scores:
            added.append(pick(self.scores["span_scores"], *self.sites.unbind(1)))
        if "class_scores" in self.scores:
            table, classes = self.scores["class_scores"], self.classes
            added.append(table[0].index_select(0, classes) if len(table) == 1 else table[self.sites[:, 0], classes])
        return sum(added[1:], added[0]) if added else None

    def probed(self) -> tuple[Self, Float[Tensor, "rows choices"]]:
        """The rows' own scores serve as the probe, which saves adding zeros to them."""
        forest = self.map(Tensor.detach)
        if (added := forest.row_scores(None)) is None:
            return forest, self.new_probe()
        rest = {name: table for name, table in forest.scores.items() if name not in ("span_scores", "class_scores")}
        return replace(forest, scores=rest), added.expand(-1, self.choices).requires_grad_()

    @property
    def classes(self) -> Int[Tensor, " rows"]:
        def look_up() -> Tensor:
            assert self.spans.classes
            classes = self.spans.classes(*self.plan.triples.places[self.plan.numbers].astype(np.int64).T)
            return torch.from_numpy(classes.astype(np.int64)).to(self.spans.device)

        return self.spans.keep(("classes", self.by_sentence), look_up)

    def nodes(self, choices: Int[Tensor, " rows"]) -> list[Nodes]:
        """Each sentence's tree, from its choices. It is empty where the sentence has none."""
        rows = to_host(torch.cat([self.sites, choices[:, None]], 1))[0].numpy()
        rows = rows[rows[:, 3] >= 0]
        rows = rows[np.lexsort((-rows[:, 2], rows[:, 1], rows[:, 0]))]
        nodes = list(zip(*rows[:, 1:].T.tolist(), strict=True))
        ends = np.bincount(rows[:, 0], minlength=len(self.spans.lengths)).cumsum().tolist()
        return [nodes[start:end] for start, end in zip([0, *ends], ends, strict=False)]

    def bracketing(self, gains: Float[Tensor, " rows"]) -> Bool[Tensor, " rows"]:
        """The spans of each sentence's binary tree with the largest sum of gains."""
        scores = {"labels": gains.new_zeros(1, 1)}
        brackets = BracketForest(scores=scores, spans=self.spans, normalized=True, grouped=self.by_sentence)
        return brackets.best(1, gains[:, None])[:, 0] >= 0

    def minimum_risk(self) -> Int[Tensor, "rows 1"]:
        """Each span is under its likeliest symbol. Spans of probability 0 are left out."""
        marginals = self.marginals().detach()
        gains = marginals.sum(1)
        chosen = (self.bracketing(gains) & (gains > 0)).nonzero()[:, 0]
        return chosen.new_full((len(gains), 1), -1).index_put((chosen,), marginals[chosen].argmax(1, keepdim=True))

    def fault(self, tree: Int[Tensor, "n+1 n+1"], sentence: int) -> str | None:
        length, spans = self.spans.lengths[sentence], (tree >= 0).nonzero().tolist()
        for (start, end), (later_start, later_end) in combinations(spans, 2):
            if start < later_start < end < later_end:
                return f"its spans ({start}, {end}) and ({later_start}, {later_end}) cross"
        if len(spans) == 2 * length - 1:
            return None
        return (
            f"it is not binary: it has {len(spans)} spans, words included, where a binary tree has {2 * length - 1}. "
            "SpanLabels.mask admits all the ways to make a treebank's tree binary"
        )

    def tree_scores(self, trees: Int[Tensor, "count batch n+1 n+1"]) -> Float[Tensor, "count batch"]:
        count, batch = trees.shape[:2]
        charts = trees.flatten(0, 1)
        sentences = torch.arange(batch, device=trees.device).repeat(count)
        lengths = self.spans.length_tensor[sentences]
        tree, start, end = (charts >= 0).nonzero().unbind(1)
        sentence, symbol = sentences[tree], charts[tree, start, end]
        # The nodes are in order of start and then end, so a node's left child is the one before it.
        split, left = end.roll(1), symbol.roll(1)
        right = charts[tree, split, end]
        sound = (end - start == 1) | ((tree == tree.roll(1)) & (start == start.roll(1)) & (right >= 0))
        if (allowed := self.spans.allowed) is not None:
            sound &= allowed.to(trees.device)[sentence, start, end]
        nodes = self.node_scores(sentence, start, end, symbol, left, right.clamp_min(0)).masked_fill(~sound, -math.inf)
        if (span_scores := self.scores.get("span_scores")) is not None:
            nodes = nodes + pick(span_scores, sentence, start, end, symbol % span_scores.shape[-1])
        top = charts[torch.arange(len(charts), device=trees.device), 0, lengths]
        # If every wide node has two children, a root has 2n - 1 nodes under it; any other is a stray.
        whole = (top >= 0) & ((charts >= 0).sum((1, 2)) == 2 * lengths - 1)
        total = nodes.new_zeros(len(charts)).index_add(0, tree, nodes)
        return total.masked_fill(~whole, -math.inf).view(count, batch)


@dataclass(frozen=True, eq=False, kw_only=True)
class BracketForest(BinaryForest):
    """Binary trees without a grammar: each span chooses its label alone. `labels` [1, labels] scores all spans."""

    grouped: bool = False

    @property
    def by_sentence(self) -> bool:
        return self.grouped

    @property
    def choices(self) -> int:
        return self.scores["labels"].shape[-1]

    def inside(self, semiring: Semiring, probe: Tensor | None = None, *, higher_order: bool = False) -> Cells:
        scores = pick(self.scores["labels"], self.sites[:, 0])
        added = self.row_scores(probe)
        return bracket_inside(
            semiring, scores if added is None else scores + added, self.plan, higher_order=higher_order
        )

    def node_scores(self, sentence: Column, start: Column, end: Column, *symbols: Column) -> Tensor:
        return pick(self.scores["labels"], sentence, symbols[0])

    def mismatch(self, other: Forest) -> str | None:
        return super().mismatch(other) or (None if self.choices == other.choices else "it has other labels")


@dataclass(frozen=True, eq=False, kw_only=True)
class GrammarForest(BinaryForest):
    """Binary trees under a grammar. A subclass reads the scores of the binary rules. The others are these:

    - `leaves` [#batch, terminals, emitting] scores each terminal under the last `emitting` of the symbols.
    - `root` [#batch, symbols] scores the top symbol.
    - `class_scores` [#batch, classes, #symbols], if present, adds to each span by its class in `spans.classes`.
    """

    #: The names of the rules' scores.
    rule_names: ClassVar[tuple[str, ...]]
    ranker: ClassVar[type[Ranker]]

    @abstractmethod
    def rules(self) -> RuleStorage: ...

    @abstractmethod
    def rule_scores(self, sentence: Column, parent: Column, left: Column, right: Column) -> Float[Tensor, " nodes"]:
        """The score of each of these rules; -inf where the parent has none."""

    @property
    def by_sentence(self) -> bool:
        return any(len(self.scores[name]) > 1 for name in self.rule_names if name in self.scores)

    @property
    def choices(self) -> int:
        return self.scores["root"].shape[-1]

    def sparse(self) -> bool:
        tables = (table for name, table in self.scores.items() if name not in ("leaves", "root"))
        return any(table.detach().min() == -math.inf for table in tables)

    @property
    def shared_plan(self) -> Plan:
        """The plan in which equal spans have one row."""
        spans, threads = self.spans, torch.get_num_threads() if self.example.is_cpu else 1
        return spans.keep(
            "shared plan",
            lambda: make_plan(spans.lengths, spans.mask, tokens=spans.terminals, threads=threads, device=spans.device),
        )

    def _leaf_rows(self, plan: Plan) -> Int[Tensor, " leaves"]:
        """The row of each of the plan's leaves in the table of leaf scores, with its first two axes joined."""
        spans, (batch, terminals, _) = self.spans, self.scores["leaves"].shape
        rows = spans.terminals + (np.repeat(np.arange(batch) * terminals, spans.lengths) if batch > 1 else 0)
        return torch.from_numpy(rows).to(spans.device)[plan.leaves]

    def _span_scores(self, probe: Tensor | None) -> SpanScores:
        """`row_scores`, left by class where there are only class scores."""
        by_class = self.scores.get("class_scores")
        if probe is None and by_class is not None and len(by_class) == 1 and "span_scores" not in self.scores:
            return ClassScores(by_class[0], self.classes)
        return self.row_scores(probe)

    def inside(self, semiring: Semiring, probe: Tensor | None = None, *, higher_order: bool = False) -> Cells:
        added, table = self._span_scores(probe), self.scores["leaves"]
        # Equal spans have equal cells only if nothing but their terminals and their mask tells them apart.
        shared = self.spans.share and added is None and len(table) == 1 and not self.by_sentence
        plan = self.shared_plan if shared else self.plan
        return inside(semiring, self._grammar(plan, shared), plan, added, higher_order=higher_order)

    def cells(self, semiring: Semiring, rows: Int[Tensor, " wanted"], shared: bool = False) -> list[Cells]:
        """The inside cells of these rows of `plan` or of `shared_plan`, in the parts that `read_chart` gives."""
        plan, added = (self.shared_plan, None) if shared else (self.plan, self._span_scores(None))
        return read_chart(semiring, self._grammar(plan, shared), plan, added, rows, higher_order=False)

    def ranking_arrays(self) -> dict[str, Tensor]:
        """What the ranker needs apart from the chart, each with a first axis like that of the scores."""
        return {name: self.scores[name] for name in ("root", *self.rule_names) if name in self.scores}

    @default_modes
    def ranked(self, k: int, gains: Tensor | None = None) -> tuple[Int[Tensor, "sites k"], Float[Tensor, "batch k"]]:
        if k == 1 or gains is not None:
            return super().ranked(k, gains)
        forest, plan = self.for_best(), self.plan
        with within_memory(self.spans.memory):
            cells = torch.cat(forest.cells(MAX, torch.arange(plan.size, device=self.spans.device)), 1)
        chart = as_array(cells.masked_fill(cells < MAX.DEAD, -math.inf))
        leaves = as_array(self._under_all_symbols(forest._grammar(plan, shared=False).by_leaf()))
        tables = {name: table.cpu().numpy() for name, table in forest.ranking_arrays().items()}
        choices, scores = np.full((plan.size, k), -1), np.full((len(plan.roots), k), -math.inf)
        for sentence, root in enumerate(plan.roots.tolist()):
            sentence_tables = {name: table[sentence % len(table)] for name, table in tables.items()}
            for rank, (score, nodes) in enumerate(
                self.ranker(chart, leaves, plan, sentence_tables, k).derivations(root)
            ):
                rows, symbols = zip(*nodes, strict=True)
                choices[rows, rank], scores[sentence, rank] = symbols, score
        return torch.from_numpy(choices).to(cells.device), torch.from_numpy(scores).to(cells)

    def _grammar(self, plan: Plan, shared: bool) -> GrammarScores:
        table = self.scores["leaves"]
        rows = self.spans.keep(("leaves", shared, table.shape[:2]), lambda: self._leaf_rows(plan))
        return GrammarScores(table.flatten(0, 1), self.rules(), self.scores["root"], rows)

    def _under_all_symbols(self, leaves: Float[Tensor, "... emitting"]) -> Float[Tensor, "... symbols"]:
        missing = self.choices - leaves.shape[-1]
        return pad(leaves, (missing, 0), value=-math.inf) if missing else leaves

    def padded(self) -> Forest:
        assert "class_scores" not in self.scores
        spans = self.spans
        sentence = torch.arange(len(spans.lengths), device=spans.device)[:, None]
        leaves = pick(self.scores["leaves"], sentence, spans.padded_terminals)
        positions = np.concatenate([np.arange(length) for length in spans.lengths])
        scores = self.scores | {"leaves": leaves.masked_fill(~spans.real_words[..., None], 0)}
        return replace(self, scores=scores, spans=replace(spans, terminals=positions, share=False))

    def mismatch(self, other: Forest) -> str | None:
        same = all(
            table.shape[1:] == other.scores[name].shape[1:]
            for name, table in self.scores.items()
            if name != "span_scores"
        )
        return super().mismatch(other) or (None if same else "it has other numbers of nonterminals or preterminals")

    def node_scores(self, sentence: Column, start: Column, end: Column, *symbols: Column) -> Tensor:
        terminal = self.spans.padded_terminals[sentence, start]
        leaves = pick(self._under_all_symbols(self.scores["leaves"]), sentence, terminal, symbols[0])
        top = end - start == self.spans.length_tensor[sentence]
        roots = pick(self.scores["root"], sentence, symbols[0]).where(top, 0)
        return torch.where(end - start > 1, self.rule_scores(sentence, *symbols), leaves) + roots
