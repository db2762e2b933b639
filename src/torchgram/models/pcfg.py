"""A grammar that someone wrote, with rules of any length and unary rules. Training keeps its shape."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from torchgram.chart.decoding import Tree, viterbi_trees
from torchgram.chart.inside import Scores, inside
from torchgram.chart.masks import bracket_mask
from torchgram.chart.semirings import MAX, RESCALED, Semiring, group_max
from torchgram.corpus.escapes import canonical
from torchgram.corpus.sentence import Bracket, Sentence
from torchgram.corpus.vocabulary import UNKNOWN, Vocabulary
from torchgram.errors import TorchgramError
from torchgram.models.archive import State
from torchgram.models.binarization import Binarization
from torchgram.models.context_free import ContextFree, SpanBatch
from torchgram.models.grammar import TableGrammar, Tables
from torchgram.models.notation import Rule, Terminal, read_grammar, write_grammar
from torchgram.models.sampling import with_preterminals


class PCFG(ContextFree, TableGrammar):
    kind = "pcfg"
    #: Each rule's parent, and the log of what that parent's probabilities were written to sum to.
    parents: Tensor
    written_sums: Tensor

    def __init__(self, vocabulary: Vocabulary, rules: Sequence[Rule], start: str) -> None:
        probabilities = torch.tensor([rule.probability for rule in rules], dtype=torch.float64)
        super().__init__(vocabulary, {"rules": probabilities.log()})
        self.written, self._start = list(rules), start
        terminals = {canonical(symbol): number for number, symbol in enumerate(vocabulary.symbols)}
        self.binarization = Binarization(rules, lambda text: terminals[canonical(text)])
        self.binarization.check_convergent(probabilities.log())
        parents = torch.tensor([self.binarization.numbers[rule.parent] for rule in rules])
        self.register_buffer("parents", parents, persistent=False)
        # Rounded probabilities, such as three of 0.333, count as written until training changes them.
        self.register_buffer("written_sums", self._sums(probabilities.log()))

    @classmethod
    def from_text(cls, text: str, name: str = "<grammar>") -> Self:
        """Read NLTK's PCFG notation. The terminal '<unk>', if there is one, matches any unknown token."""
        rules, start = read_grammar(text, name)
        terminals = {child.text for rule in rules for child in rule.children if isinstance(child, Terminal)}
        if len({canonical(each) for each in terminals}) < len(terminals):
            raise TorchgramError(f"{name}: one terminal is spelt in two ways, as '(' and '-LRB-' are; keep one")
        try:
            return cls(Vocabulary((UNKNOWN, *sorted(terminals - {UNKNOWN})), "either"), rules, start)
        except TorchgramError as error:
            raise TorchgramError(f"{name}: {error}") from None

    def settings(self) -> State:
        # A terminal is a list of one string.
        return {"rules": [list(rule) for rule in self.written], "start": self._start}

    @classmethod
    def from_state(cls, vocabulary: Vocabulary, state: State) -> Self:
        rules = [
            Rule(parent, tuple(each if isinstance(each, str) else Terminal(*each) for each in children), probability)
            for parent, children, probability in state["settings"]["rules"]
        ]
        return super().from_state(vocabulary, state | {"settings": state["settings"] | {"rules": rules}})

    @property
    def start(self) -> str:
        return self._start

    @cached_property
    def symbols(self) -> Sequence[str | None]:
        return [symbol if isinstance(symbol, str) else None for symbol in self.binarization.numbers]

    def _sums(self, scores: Float[Tensor, " rules"]) -> Float[Tensor, " rules"]:
        top = group_max(scores, self.parents, len(self.symbols), -math.inf)[self.parents]
        sums = scores.new_zeros(len(self.symbols)).index_add(0, self.parents, (scores - top).exp())
        return top + sums[self.parents].log()

    def normalize(self, scores: Tables) -> Tables:
        return {"rules": scores["rules"] - self._sums(scores["rules"])}

    def log_probabilities(self) -> Tables:
        return {"rules": super().log_probabilities()["rules"] + self.written_sums}

    def assign(self, scores: Tables) -> None:
        super().assign(scores)
        self.written_sums.zero_()

    def prime(self, sentences: Sequence[Sentence]) -> None:
        self.written_sums.zero_()

    def initialize(self, seed: int) -> None:
        present = torch.tensor([rule.probability > 0 for rule in self.written])
        weights = torch.rand(len(present), generator=torch.Generator().manual_seed(seed))
        self.assign({"rules": (weights * present).log()})

    def chart_scores(self, tables: Tables, batch: SpanBatch, semiring: Semiring = RESCALED) -> Scores:
        scores = tables["rules"]
        root = scores.new_full((1, len(self.symbols)), -math.inf)
        root[0, self.binarization.numbers[self.start]] = 0
        return Scores(
            self.binarization.leaves(scores, batch.terminals), self.binarization.rules(scores, semiring is MAX), root
        )

    # The first children of a long rule are no constituent and may cross a bracket. So where there are
    # long rules, brackets cannot remove spans from the plan; they only bar the user's own symbols.

    def chart_bytes(self, sentence: Sentence, bracketed: bool) -> int:
        return super().chart_bytes(sentence, bracketed and not self.binarization.has_prefixes)

    def _bars_symbols(self, sentences: Sequence[Sentence], bracketed: bool) -> bool:
        return bracketed and self.binarization.has_prefixes and any(each.spans for each in sentences)

    def plan_batch(self, numbers: list[int], sentences: list[Sentence], bracketed: bool, share: bool) -> SpanBatch:
        if self._bars_symbols(sentences, bracketed):
            return replace(super().plan_batch(numbers, sentences, bracketed=False, share=False), bracketed=True)
        return super().plan_batch(numbers, sentences, bracketed, share)

    def inside(self, tables: Tables, batch: SpanBatch, semiring: Semiring = RESCALED) -> Float[Tensor, " batch"]:
        scores, barred = self.chart_scores(tables, batch, semiring), None
        if self._bars_symbols(batch.sentences, batch.bracketed):
            admits = bracket_mask([len(each) for each in batch.sentences], [each.spans for each in batch.sentences])
            sentence, start, end = batch.plan.spans.cpu().numpy().T
            crossing = ~admits(sentence, start, end - start)[:, None] & np.array([bool(name) for name in self.symbols])
            barred = torch.from_numpy(~crossing).to(scores.leaves).log()
        return inside(semiring, scores, batch.plan, barred)

    def best_trees(self, tables: Tables, batch: SpanBatch) -> list[Tree]:
        """The chart gives each span's top symbol. The chain of unary rules beneath it is a local choice."""
        binarization, scores = self.binarization, [*tables["rules"].tolist(), 0.0, -math.inf]
        best, step = binarization.best_chains(tables["rules"])
        linked = {symbol: place for place, symbol in enumerate(binarization.linked)}

        def chain(top: int, rules: dict, below: tuple[int, ...]) -> list[int]:
            if top not in linked:
                return [top]
            bottoms = [scores[rules.get((symbol, *below), binarization.NEVER)] for symbol in linked]
            path, bottom = [linked[top]], int(np.argmax(best[linked[top]] + bottoms))
            while path[-1] != bottom:
                path.append(step[path[-1], bottom])
            return [binarization.linked[place] for place in path]

        trees = []
        for sentence, tree in zip(
            batch.sentences, viterbi_trees(self.chart_scores(tables, batch, MAX), batch.plan), strict=True
        ):
            terminals, nodes = self.vocabulary.encode(sentence), []
            for number, (start, end, top) in enumerate(tree):
                if end - start == 1:
                    symbols = chain(top, binarization.lexical, (terminals[start],))
                else:
                    # A binary subtree over w words has 2w - 1 nodes, and its sibling comes next.
                    left = tree[number + 1]
                    symbols = chain(top, binarization.binary, (left[2], tree[number + 2 * (left[1] - left[0])][2]))
                nodes += [(start, end, symbol) for symbol in symbols]
            trees.append(nodes)
        return trees

    def as_parse(self, sentence: Sentence, tree: Tree) -> Sentence:
        brackets = tuple(Bracket(start, end, name) for start, end, symbol in tree if (name := self.symbols[symbol]))
        parse = replace(sentence, brackets=brackets)
        if not sentence.tags:
            return with_preterminals(parse)
        # A preterminal that repeats the word's tag would print as (DT (DT the)).
        distinct = tuple(
            each for each in brackets if each.end - each.start > 1 or each.label != sentence.tags[each.start]
        )
        return replace(parse, brackets=distinct or brackets[:1])

    def _trained_rules(self, tables: Tables) -> list[Rule]:
        probabilities = tables["rules"].detach().cpu().double().exp().tolist()
        return [rule._replace(probability=value) for rule, value in zip(self.written, probabilities, strict=True)]

    def rules(self, tables: Tables, parent: str, threshold: float) -> list[Rule]:
        return [rule for rule in self._trained_rules(tables) if rule.parent == parent and rule.probability > threshold]

    def export(self) -> str:
        """Every rule that was written, however improbable it has become."""
        return write_grammar(self._trained_rules(self.log_probabilities()), self.start)
