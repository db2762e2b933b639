"""One grammar of an ensemble: low-rank rules over tags, and each nonterminal's chance of being bracketed."""

import math
import random
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor
from torch.nn.functional import one_hot, pad

from torchgram.chart.decoding import span_marginals
from torchgram.chart.inside import Scores, inside
from torchgram.chart.low_rank import LowRankRules
from torchgram.chart.masks import admissible_work
from torchgram.chart.semirings import RESCALED, Semiring
from torchgram.corpus.formats.document import LENGTH_LIMIT
from torchgram.corpus.sentence import Bracket, Sentence
from torchgram.corpus.vocabulary import Vocabulary
from torchgram.models.archive import State
from torchgram.models.context_free import ContextFree, SpanBatch
from torchgram.models.grammar import TableGrammar, Tables
from torchgram.models.notation import Rule, Terminal

#: Copies of a span's vector of terms at the peak: two projections, the sum over splits, and their gradients.
_TERM_COPIES = 8


@dataclass(frozen=True)
class MarkedBatch(SpanBatch):
    #: The terminals that occur. Only they are given symbols in the chart, and `terminals` counts among them.
    alphabet: Int[Tensor, " distinct"]
    #: Whether each chart row is a bracket of its sentence. None where brackets are ignored.
    marked: Bool[Tensor, " rows"] | None


class Member(ContextFree, TableGrammar):
    """A nonterminal chooses one of `rank` terms, and the term chooses each child: a nonterminal or a terminal.

    A node also chooses whether to be written as a bracket, so the grammar generates trees as flat as a
    treebank's. Every row of every table is one distribution.
    """

    def __init__(self, vocabulary: Vocabulary, nonterminals: int, rank: int) -> None:
        symbols = nonterminals + len(vocabulary)
        shapes = {
            "root": (1, symbols),
            "term": (nonterminals, rank),
            "left": (rank, symbols),
            "right": (rank, symbols),
            "bracket": (nonterminals, 2),
        }
        super().__init__(vocabulary, {name: torch.zeros(shape) for name, shape in shapes.items()})
        self.nonterminals, self.rank = nonterminals, rank

    @property
    def symbols(self) -> Sequence[str]:
        return [f"N{number}" for number in range(self.nonterminals)]

    def settings(self) -> State:
        return {"nonterminals": self.nonterminals, "rank": self.rank}

    def initialize(self, seed: int) -> None:
        generator = torch.Generator().manual_seed(seed)
        self.assign({name: torch.randn(table.shape, generator=generator) for name, table in self.scores.items()})

    def normalize(self, scores: Tables) -> Tables:
        return {name: table.log_softmax(1) for name, table in scores.items()}

    def plan_batch(self, numbers: list[int], sentences: list[Sentence], bracketed: bool, share: bool) -> MarkedBatch:
        # Of two equal spans only one may be a bracket, so they cannot share a row.
        batch = super().plan_batch(numbers, sentences, bracketed, share and not bracketed)
        alphabet, terminals = batch.terminals.unique(return_inverse=True)
        marked = None
        if bracketed:
            brackets = [each.spans | {(0, len(each))} for each in sentences]
            flags = [(start, end) in brackets[number] for number, start, end in batch.plan.spans.tolist()]
            marked = torch.tensor(flags, device=self.device)
        return MarkedBatch(numbers, sentences, bracketed, batch.plan, terminals, alphabet, marked)

    def chart_bytes(self, sentence: Sentence, bracketed: bool) -> int:
        spans, _ = admissible_work(len(sentence), sentence.spans if bracketed else ())
        floats = _TERM_COPIES * self.rank + 2 * len(self.vocabulary)
        return super().chart_bytes(sentence, bracketed) + spans * floats * self.dtype.itemsize

    def chart_scores(self, tables: Tables, batch: SpanBatch, semiring: Semiring = RESCALED) -> Scores:
        assert isinstance(batch, MarkedBatch)
        columns = torch.cat([torch.arange(self.nonterminals, device=self.device), self.nonterminals + batch.alphabet])
        left, right, root = (tables[name].index_select(1, columns) for name in ("left", "right", "root"))
        leaves = one_hot(self.nonterminals + batch.terminals, len(columns)).to(root.dtype).log()
        return Scores(leaves, LowRankRules(tables["term"], left, right), root)

    def inside(self, tables: Tables, batch: SpanBatch, semiring: Semiring = RESCALED) -> Float[Tensor, " batch"]:
        """With brackets, the probability of a sentence with exactly those brackets."""
        assert isinstance(batch, MarkedBatch)
        marks = None
        if batch.marked is not None:
            hidden, shown = pad(tables["bracket"].T, (0, len(batch.alphabet)))
            marks = torch.where(batch.marked[:, None], shown, hidden)
        return inside(semiring, self.chart_scores(tables, batch), batch.plan, marks)

    @torch.no_grad()
    def bracket_marginals(self, batch: SpanBatch) -> Float[Tensor, " rows"]:
        """The probability that each span is a bracket, given only the sentence's terminals."""
        tables = self.log_probabilities()
        marginals = span_marginals(self.chart_scores(tables, batch), batch.plan)
        return marginals[:, : self.nonterminals] @ tables["bracket"][:, 1].exp()

    def _child(self, symbol: int) -> str | Terminal:
        terminal = symbol - self.nonterminals
        return f"N{symbol}" if terminal < 0 else Terminal(self.vocabulary.symbols[terminal])

    def rules(self, tables: Tables, parent: str, threshold: float) -> list[Rule]:
        if parent == self.start:
            probabilities = tables["root"][0].exp()
        else:
            terms = tables["term"][self.symbols.index(parent)]
            probabilities = (tables["left"].T + terms).exp() @ tables["right"].exp()
        kept = probabilities > threshold
        return [
            Rule(parent, tuple(map(self._child, children)), probability)
            for children, probability in zip(kept.nonzero().tolist(), probabilities[kept].tolist(), strict=True)
        ]

    def draw(self, tables: Tables, generator: random.Random) -> Sentence | None:
        """A sentence with the brackets that are written. None if it grows past the limit on length."""

        def choose(table: str, row: int) -> int:
            weights = [math.exp(score) for score in tables[table][row].tolist()]
            return generator.choices(range(len(weights)), weights)[0]

        words: list[str] = []
        brackets = []
        # A bracket on the agenda is open, and ends where the agenda reaches it.
        agenda: list[int | Bracket] = [choose("root", 0)]
        while agenda:
            item = agenda.pop()
            if isinstance(item, Bracket):
                brackets.append(item._replace(end=len(words)))
            elif item >= self.nonterminals:
                words.append(self.vocabulary.symbols[item - self.nonterminals])
            elif len(words) + len(agenda) > LENGTH_LIMIT:
                return None
            else:
                term = choose("term", item)
                agenda += [Bracket(len(words), 0, f"N{item}")] if choose("bracket", item) else []
                agenda += [choose("right", term), choose("left", term)]
        if not brackets or brackets[-1][:2] != (0, len(words)):
            brackets.append(Bracket(0, len(words), self.start))
        return Sentence(tuple(words), tuple(words) if self.vocabulary.tokens == "tags" else None, tuple(brackets))
