"""What the neural grammars share: separate preterminals, networks for the root and the words, and showing rules."""

import math
import random
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import ClassVar

import torch
from jaxtyping import Float
from torch import Tensor, nn
from torch.nn.functional import pad

from torchgram.chart.factored import FactoredRules
from torchgram.chart.inside import Scores
from torchgram.chart.masks import admissible_work, bracket_mask
from torchgram.chart.plan import reusable_plan
from torchgram.chart.semirings import RESCALED, Semiring
from torchgram.corpus.formats.document import LENGTH_LIMIT
from torchgram.corpus.sentence import Bracket, Sentence
from torchgram.corpus.vocabulary import Vocabulary
from torchgram.models.archive import State
from torchgram.models.context_free import ContextFree, SpanBatch
from torchgram.models.grammar import Tables
from torchgram.models.notation import Rule, Terminal, write_grammar
from torchgram.models.sampling import draw_sentences

#: `export` shows at most this many rules of a symbol, and none below this share of its likeliest.
_EXPORTED_RULES, _EXPORTED_SHARE = 20, 0.01


class _Residual(nn.Module):
    def __init__(self, size: int) -> None:
        super().__init__()
        self.first, self.second = nn.Linear(size, size), nn.Linear(size, size)

    def forward(self, inputs: Float[Tensor, "... size"]) -> Float[Tensor, "... size"]:
        return inputs + self.second(self.first(inputs).relu()).relu()


def _residual_network(inputs: int, hidden: int, outputs: int) -> nn.Module:
    layers = nn.Linear(inputs, hidden), _Residual(hidden), _Residual(hidden), nn.Linear(hidden, outputs)
    return nn.Sequential(*layers, nn.LogSoftmax(-1))


class NeuralGrammar(ContextFree):
    """S → any symbol; nonterminal → two symbols; preterminal → word. A subclass gives the binary rules.

    Symbols are numbered with the nonterminals first. The tables are `root`, `emission` and the subclass's.
    """

    decoders: ClassVar[tuple[str, ...]] = ("mbr", "viterbi")
    #: Whether each sentence has rule probabilities of its own.
    by_sentence: ClassVar[bool] = False

    def __init__(
        self, vocabulary: Vocabulary, nonterminals: int, preterminals: int, hidden: int, context: int = 0
    ) -> None:
        """The networks take `context` inputs beside a symbol's embedding."""
        super().__init__(vocabulary)
        self.nonterminals, self.preterminals, self.hidden = nonterminals, preterminals, hidden
        self.root_embedding = nn.Parameter(torch.empty(1, hidden))
        self.preterminal_embeddings = nn.Parameter(torch.empty(preterminals, hidden))
        self.root_network = _residual_network(hidden + context, hidden, nonterminals + preterminals)
        self.word_network = _residual_network(hidden + context, hidden, len(vocabulary))

    @abstractmethod
    def chart_rules(self, tables: Tables) -> FactoredRules: ...

    @abstractmethod
    def pair_probabilities(self, tables: Tables, parent: int) -> Float[Tensor, "symbols symbols"]:
        """The probability of each pair of children."""

    @abstractmethod
    def chart_floats(self, tokens: int, spans: int) -> int:
        """What the inside pass and its gradient hold for one sentence, beyond a chart of symbols."""

    @property
    def symbols(self) -> Sequence[str]:
        return [*(f"N{at}" for at in range(self.nonterminals)), *(f"T{at}" for at in range(self.preterminals))]

    def settings(self) -> State:
        return {"nonterminals": self.nonterminals, "preterminals": self.preterminals, "hidden": self.hidden}

    @torch.no_grad()
    def initialize(self, seed: int) -> None:
        """Glorot's uniform distribution for matrices and embeddings, and small biases."""
        generator = torch.Generator().manual_seed(seed)
        for parameter in self.parameters():
            bound = math.sqrt(6 / sum(parameter.shape) if parameter.dim() > 1 else 1 / self.hidden)
            parameter.copy_(torch.empty(parameter.shape).uniform_(-bound, bound, generator=generator))

    def log_probabilities(self) -> Tables:
        return {
            "root": self.root_network(self.root_embedding)[0],
            "emission": self.word_network(self.preterminal_embeddings),
        }

    def plan_batch(self, numbers: list[int], sentences: list[Sentence], bracketed: bool, share: bool) -> SpanBatch:
        """A minibatch has few equal spans to share, so its plan depends only on lengths and brackets."""
        lengths, spans = tuple(map(len, sentences)), [each.spans if bracketed else () for each in sentences]
        mask = bracket_mask(lengths, spans) if any(spans) else None
        plan = reusable_plan(lengths, mask, self.by_sentence, self.device)
        terminals = [number for each in sentences for number in self.vocabulary.encode(each)]
        return SpanBatch(numbers, sentences, bracketed, plan, torch.tensor(terminals, device=self.device))

    def chart_bytes(self, sentence: Sentence, bracketed: bool) -> int:
        spans, _ = admissible_work(len(sentence), sentence.spans if bracketed else ())
        return super().chart_bytes(sentence, bracketed) + self.dtype.itemsize * self.chart_floats(len(sentence), spans)

    def leaf_scores(self, words: Float[Tensor, "leaves preterminals"]) -> Float[Tensor, "leaves symbols"]:
        return pad(words, (self.nonterminals, 0), value=-math.inf)

    def chart_scores(self, tables: Tables, batch: SpanBatch, semiring: Semiring = RESCALED) -> Scores:
        leaves = self.leaf_scores(tables["emission"].index_select(1, batch.terminals).T)
        return Scores(leaves, self.chart_rules(tables), tables["root"][None])

    def rules(self, tables: Tables, parent: str, threshold: float, limit: int | None = None) -> list[Rule]:
        """At most `limit` of them, the most probable first."""
        names = self.symbols
        spell: Callable[[int], tuple[str | Terminal, ...]]
        if parent == self.start:
            probabilities, spell = tables["root"].exp(), lambda at: (names[at],)
        elif (number := names.index(parent)) < self.nonterminals:
            probabilities = self.pair_probabilities(tables, number).flatten()
            spell = lambda at: (names[at // len(names)], names[at % len(names)])  # noqa: E731
        else:
            probabilities = tables["emission"][number - self.nonterminals].exp()
            spell = lambda at: (Terminal(self.vocabulary.symbols[at]),)  # noqa: E731
        values, places = probabilities.topk(min(limit or len(probabilities), int((probabilities > threshold).sum())))
        return [Rule(parent, spell(at), value) for at, value in zip(places.tolist(), values.tolist(), strict=True)]

    @torch.no_grad()
    def export(self) -> str:
        tables = self.log_probabilities()
        paragraphs = [f"# A summary of a {self.kind} model: each symbol's likeliest rules, rescaled to sum to 1.\n"]
        for parent in [self.start, *self.symbols]:
            rules = self.rules(tables, parent, 0, _EXPORTED_RULES)
            rules = [rule for rule in rules if rule.probability >= _EXPORTED_SHARE * rules[0].probability]
            covered = sum(rule.probability for rule in rules)
            paragraphs.append(f"# {covered:.1%} of the probability of {parent}\n{write_grammar(rules, parent)}")
        return "\n".join(paragraphs)

    def draw_children(self, tables: Tables, parent: int, generator: random.Random) -> tuple[int, int]:
        probabilities = self.pair_probabilities(tables, parent)
        return divmod(draw(probabilities.flatten().log(), generator), len(probabilities))

    def draw_tree(self, tables: Tables, generator: random.Random) -> Sentence | None:
        """None for a derivation that grows past the limit on a sentence's length."""
        names, tags = self.symbols, []
        words: list[str] = []
        brackets: list[Bracket] = []
        # A negative number stands for the end of the bracket that is its complement.
        agenda = [draw(tables["root"], generator)]
        while agenda and len(brackets) < LENGTH_LIMIT:
            symbol = agenda.pop()
            if symbol < 0:
                brackets[~symbol] = brackets[~symbol]._replace(end=len(words))
            elif symbol < self.nonterminals:
                agenda += [~len(brackets), *reversed(self.draw_children(tables, symbol, generator))]
                brackets.append(Bracket(len(words), 0, names[symbol]))
            else:
                words.append(self.vocabulary.symbols[draw(tables["emission"][symbol - self.nonterminals], generator)])
                tags.append(names[symbol])
        return None if agenda else Sentence(tuple(words), tuple(tags), tuple(brackets) or (Bracket(0, 1, self.start),))

    @torch.no_grad()
    def sample(self, count: int = 1, seed: int = 0) -> list[Sentence]:
        tables, generator = self.log_probabilities(), random.Random(seed)
        return draw_sentences(lambda: self.draw_tree(tables, generator), count)


def draw(log_probabilities: Float[Tensor, " outcomes"], generator: random.Random) -> int:
    cumulative = log_probabilities.cpu().double().exp().cumsum(0)
    return int(torch.searchsorted(cumulative, generator.random() * cumulative[-1], right=True))
