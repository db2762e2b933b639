"""Several grammars, trained apart on one treebank, that parse by averaging their span marginals."""

import math
import random
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Self

import torch
from torch import nn

from torchgram.corpus.sentence import Bracket, Sentence, as_sentences
from torchgram.corpus.vocabulary import Vocabulary
from torchgram.errors import TorchgramError
from torchgram.models.archive import State
from torchgram.models.base import Model
from torchgram.models.ensemble.decoding import compatible_trees
from torchgram.models.ensemble.member import Member
from torchgram.models.grammar import scores_in_order
from torchgram.models.notation import write_grammar
from torchgram.models.sampling import draw_sentences
from torchgram.settings import Count, Positive, checked

#: `export` leaves out rules less probable than this.
_EXPORT_THRESHOLD = 0.02
#: Each terminal is a symbol, so the work for a token and the table of one parent's rules grow with their number.
_TERMINAL_LIMIT = 2000


@checked
class Ensemble(Model, nn.Module):
    """`members` low-rank grammars, each from its own random start. As a language model, it is their even mixture."""

    kind = "ensemble"
    decoders = ("mbr",)

    def __init__(
        self,
        vocabulary: Vocabulary,
        nonterminals: Positive = 96,
        *,
        rank: Positive = 256,
        members: Positive = 8,
        seed: Count = 0,
    ) -> None:
        if len(vocabulary) - 1 > _TERMINAL_LIMIT:
            raise TorchgramError(
                f"an ensemble takes at most {_TERMINAL_LIMIT:,} terminals, and the data have {len(vocabulary) - 1:,}; "
                "use data.tokens=tags, or set data.vocabulary_size"
            )
        super().__init__(vocabulary)
        self.members = nn.ModuleList(Member(vocabulary, nonterminals, rank) for _ in range(members))
        generator = random.Random(seed)
        for member in self.grammars():
            member.initialize(generator.getrandbits(63))

    def grammars(self) -> list[Member]:
        """The members, reading sentences and spending memory as the ensemble now does."""
        grammars = [each for each in self.members if isinstance(each, Member)]
        for each in grammars:
            each.vocabulary, each.memory = self.vocabulary, self.memory
        return grammars

    def state(self) -> State:
        settings = self.grammars()[0].settings() | {"members": len(self.members)}
        return {"settings": settings, "parameters": dict(self.state_dict())}

    @classmethod
    def from_state(cls, vocabulary: Vocabulary, state: State) -> Self:
        ensemble = cls(vocabulary, **state["settings"])
        ensemble.load_state_dict(state["parameters"], assign=True)
        return ensemble

    def parse_prepared(self, sentences: Sequence[Sentence], decode: str | None) -> list[Sentence | None]:
        """The members' symbols have nothing in common, so the brackets have no labels."""
        grammars = self.grammars()
        parses: list[Sentence | None] = [None] * len(sentences)
        for batch in grammars[0].batches(sentences, bracketed=False, share=False):
            marginals = torch.stack([each.bracket_marginals(batch) for each in grammars]).mean(0)
            trees = compatible_trees(marginals, batch.plan, [len(each) for each in batch.sentences])
            for number, tree, whole in zip(batch.numbers, trees, marginals[batch.plan.roots].tolist(), strict=True):
                # The marginals are 0 throughout a sentence that no member could parse.
                if whole > 0 or len(sentences[number]) == 1:
                    brackets = [Bracket(start, end) for start, end, _ in tree if end - start > 1] or [Bracket(0, 1)]
                    parses[number] = replace(sentences[number], brackets=tuple(brackets))
        return parses

    def score(self, sentences: Iterable[Sentence]) -> list[float]:
        sentences = as_sentences(sentences)
        seen, grammars = self._seen(sentences), self.grammars()
        batches = list(grammars[0].batches(list(seen.values()), bracketed=False))
        values = torch.stack([each.log_likelihoods(batches, exact=True) for each in grammars])
        found = dict(zip(seen, (values.logsumexp(0) - math.log(len(grammars))).tolist(), strict=True))
        return scores_in_order(sentences, found)

    @torch.no_grad()
    def sample(self, count: int = 1, seed: int = 0) -> list[Sentence]:
        generator = random.Random(seed)
        choices = [(each, each.log_probabilities()) for each in self.grammars()]

        def draw() -> Sentence | None:
            member, tables = generator.choice(choices)
            return member.draw(tables, generator)

        return draw_sentences(draw, count)

    @torch.no_grad()
    def export(self) -> str:
        member = self.grammars()[0]
        tables = member.log_probabilities()
        shares = dict(zip(member.symbols, tables["bracket"][:, 1].exp().tolist(), strict=True))
        paragraphs = [
            f"# A summary of the first of {len(self.members)} grammars: "
            f"its rules above {_EXPORT_THRESHOLD}, rescaled to sum to 1.\n"
        ]
        for parent in [member.start, *member.symbols]:
            if rules := member.rules(tables, parent, _EXPORT_THRESHOLD):
                note = f"# {sum(rule.probability for rule in rules):.0%} of the probability of {parent}"
                note += f", which is a bracket {shares[parent]:.0%} of the time" if parent in shares else ""
                paragraphs.append(f"{note}\n{write_grammar(rules, parent)}")
        return "\n".join(paragraphs)
