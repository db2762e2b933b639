"""Several low-rank grammars that are trained apart on one treebank, and parse by averaging their marginals."""

import math
import random
from abc import abstractmethod
from collections.abc import Hashable, Iterable, Sequence

import torch
from jaxtyping import Float
from torch import Tensor, nn
from torch.nn.functional import pad

from torchgram.chart.forest import Forest
from torchgram.corpus.generation import Terminal
from torchgram.corpus.sentence import Sentence, as_sentences
from torchgram.models.base import Model
from torchgram.models.chart_model import Tables, scores_in_order
from torchgram.models.context_free import ContextFree, SpanBatch
from torchgram.models.io.notation import Rule, write_grammar
from torchgram.models.sampling import draw_sentences
from torchgram.models.table_grammar import TableGrammar

#: `export` leaves out rules less probable than this.
_EXPORT_THRESHOLD = 0.02
#: Copies of a span's vector of terms at the peak: two projections, the sum over splits, and their gradients.
TERM_COPIES = 8


def placed(block: Float[Tensor, "... columns"], number: int, sizes: Sequence[int]) -> Float[Tensor, "... all_columns"]:
    """One of several blocks of columns in its place, with -inf in the others."""
    return pad(block, (sum(sizes[:number]), sum(sizes[number + 1 :])), value=-math.inf)


class LowRankMember(ContextFree, TableGrammar):
    """One grammar of a mixture. A nonterminal chooses a `term`, and the term chooses a `left` and a `right` child.

    A node also chooses how it is written in the treebank, so a span's annotation is its class in the forest.
    """

    nonterminals: int
    #: The share of the trainer's iterations that it needs.
    effort: float = 1

    @abstractmethod
    def child(self, symbol: int) -> str | Terminal:
        """The name of a symbol in the rules."""

    @property
    def batching(self) -> Hashable:
        """Members for which this is equal make the same batches of the same sentences, and so can share them."""
        return self

    def ranking_forest(self, tables: Tables, batch: SpanBatch) -> Forest:
        return self.forest(tables, batch)

    def derivation_note(self) -> str:
        return "each also chooses the grammar's own symbols and a term for each rule, so many may be printed alike"

    def remark(self, tables: Tables, symbol: int) -> str:
        """What `export` says about how a symbol is written."""
        return ""

    def rules(self, tables: Tables, parent: str, threshold: float) -> list[Rule]:
        if parent == self.start:
            probabilities = tables["root"][0].exp()
        else:
            terms = tables["term"][self.symbols.index(parent)]
            used = terms > -math.inf
            probabilities = (tables["left"][used].T + terms[used]).exp() @ tables["right"][used].exp()
        kept = probabilities > threshold
        return [
            Rule(parent, tuple(map(self.child, children)), probability)
            for children, probability in zip(kept.nonzero().tolist(), probabilities[kept].tolist(), strict=True)
        ]


class Mixture(Model, nn.Module):
    """As a language model, it is its members' even mixture. A subclass turns their marginals into parses."""

    decoders = ("mbr",)
    members: nn.ModuleList

    def grammars(self) -> list[LowRankMember]:
        """The members, spending memory as the mixture now does."""
        grammars = [member for member in self.members if isinstance(member, LowRankMember)]
        for member in grammars:
            member.memory = self.memory
        return grammars

    def stages(self) -> list[list[LowRankMember]]:
        """All the grammars to train. Those of one stage are independent, but may rely on earlier stages."""
        return [self.grammars()]

    @abstractmethod
    def check_training(self, sentences: Sequence[Sentence]) -> None:
        """Refuse a corpus that this model cannot learn from."""

    def learnable(self, sentences: Sequence[Sentence]) -> list[Sentence]:
        """The sentences that have enough annotation to train on."""
        return list(sentences)

    def score(self, sentences: Iterable[Sentence]) -> list[float]:
        sentences = as_sentences(sentences)
        seen, grammars = self._seen(sentences), self.grammars()
        batches = list(grammars[0].batches(list(seen.values()), bracketed=False))
        values = torch.stack([member.log_likelihoods(batches, exact=True) for member in grammars])
        found = dict(zip(seen, (values.logsumexp(0) - math.log(len(grammars))).tolist(), strict=True))
        return scores_in_order(sentences, found)

    def mixture(self) -> Sequence[ContextFree]:
        return self.grammars()

    def sample_freely(self, count: int, seed: int) -> list[Sentence]:
        generator = random.Random(seed)
        samplers = [member.sampler(member.fixed_tables(), generator) for member in self.grammars()]
        return draw_sentences(lambda: generator.choice(samplers)(), count)

    def export(self) -> str:
        member = self.grammars()[0]
        tables = member.fixed_tables()
        paragraphs = [
            f"# A summary of the first of {len(self.members)} grammars: "
            f"its rules above {_EXPORT_THRESHOLD}, rescaled to sum to 1.\n"
        ]
        for symbol, parent in enumerate([member.start, *member.symbols], -1):
            if parent and (rules := member.rules(tables, parent, _EXPORT_THRESHOLD)):
                note = f"# {sum(rule.probability for rule in rules):.0%} of the probability of {parent}"
                note += member.remark(tables, symbol) if symbol >= 0 else ""
                paragraphs.append(f"{note}\n{write_grammar(rules, parent)}")
        return "\n".join(paragraphs)
