"""What the dependency grammars share: the table of permitted dependents, brackets, parsing and sampling."""

import random
from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from jaxtyping import Bool, Int
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchgram.chart.masks import bracket_mask
from torchgram.chart.probabilities import PROBABILITIES
from torchgram.chart.semirings import RESCALED, Semiring
from torchgram.corpus.generation import grow_tree
from torchgram.corpus.sentence import Bracket, Sentence, has_phrases
from torchgram.corpus.vocabulary import UNKNOWN, Vocabulary
from torchgram.errors import TorchgramError
from torchgram.models.archive import State
from torchgram.models.grammar import TableGrammar, Tables
from torchgram.models.sampling import draw_sentences

#: The number of the head above the sentence, and its name in a table of dependents.
ROOT, ROOT_NAME = -1, "ROOT"
#: Some heads, each with a list of dependents.
Dependents = Mapping[str, Sequence[str]] | None
#: Draws a head's left and right dependents. `ROOT` has one, on its right.
Expansion = Callable[[int], tuple[Sequence[int], Sequence[int]]]


def _permitted(vocabulary: Vocabulary, allowed: Dependents, banned: Dependents) -> Bool[np.ndarray, "tags+1 tags"]:
    def number(name: str, key: str) -> int:
        if name != UNKNOWN and not vocabulary.number(name):
            known = " ".join(vocabulary.symbols[1:50])
            raise TorchgramError(f"model.{key} names {name!r}, which the training text lacks; it has: {known}")
        return vocabulary.number(name)

    table = np.ones((len(vocabulary) + 1, len(vocabulary)), dtype=bool)
    for key, rows in (("allowed", allowed), ("banned", banned)):
        for head, dependents in (rows or {}).items():
            listed = np.isin(np.arange(len(vocabulary)), [number(each, key) for each in dependents])
            table[ROOT if head == ROOT_NAME else number(head, key)] &= listed if key == "allowed" else ~listed
    if not table[ROOT].any():
        raise TorchgramError(f"model.allowed and model.banned leave {ROOT_NAME} no dependent, so no sentence a root")
    return table


def allowed_yields(sentences: Sequence[Sentence]) -> Bool[Tensor, "batch n+1 n+1"] | None:
    """The spans that cross no bracket; None if that is all of them."""
    if not has_phrases(sentences):
        return None
    lengths = [len(each) for each in sentences]
    edge = np.arange(max(lengths) + 1)
    allowed = (edge[:, None] < edge) & (edge <= np.array(lengths)[:, None, None])
    number, start, end = allowed.nonzero()
    allowed[number, start, end] = bracket_mask(lengths, [each.spans for each in sentences])(number, start, end - start)
    return torch.from_numpy(allowed)


class HeadedGrammar(TableGrammar):
    """A subclass gives `best_heads` and `expansion`."""

    structure = "dependency"

    def __init__(self, vocabulary: Vocabulary, scores: Tables, allowed: Dependents, banned: Dependents) -> None:
        super().__init__(vocabulary, scores)
        #: [head, dependent]; the last row is `ROOT`'s.
        self.permitted = _permitted(vocabulary, allowed, banned)
        self._constraints = {
            key: None if rows is None else {head: list(dependents) for head, dependents in rows.items()}
            for key, rows in (("allowed", allowed), ("banned", banned))
        }

    @abstractmethod
    def best_heads(self, tables: Tables, batch: Any, decode: str | None) -> list[list[int] | None]:
        """Each sentence's heads, or None where it has no tree."""

    @abstractmethod
    def expansion(self, tables: Tables, generator: random.Random) -> Expansion: ...

    def settings(self) -> State:
        return dict(self._constraints)

    def precisions(self, exact: bool = False) -> list[tuple[torch.dtype, Semiring]]:
        if self.device.type == "mps":
            return super().precisions(exact)
        return [(torch.float64, PROBABILITIES), (torch.float64, RESCALED)]

    def padded_tags(self, sentences: Sequence[Sentence]) -> Int[Tensor, "batch n"]:
        tags = [torch.tensor(self.vocabulary.encode(each)) for each in sentences]
        return pad_sequence(tags, batch_first=True).to(self.device)

    def decoding_batches(self, sentences: Sequence[Sentence]) -> Iterator[Any]:
        return self.batches(sentences, bracketed=False)

    def _tree(self, sentence: Sentence, heads: Sequence[int]) -> Sentence:
        tags = sentence.tags or (sentence.words if self.vocabulary.tokens == "tags" else None)
        tree = replace(sentence, tags=tags).with_heads(heads)
        return tree if tree.brackets else replace(tree, brackets=(Bracket(0, 1, tags[0] if tags else "X"),))

    @torch.no_grad()
    def parse_prepared(self, sentences: Sequence[Sentence], decode: str | None) -> list[Sentence | None]:
        tables = self.log_probabilities()
        parses: list[Sentence | None] = [None] * len(sentences)
        for batch in self.decoding_batches(sentences):
            for number, heads in zip(batch.numbers, self.best_heads(tables, batch, decode), strict=True):
                parses[number] = self._tree(sentences[number], heads) if heads else None
        return parses

    @torch.no_grad()
    def sample(self, count: int = 1, seed: int = 0) -> list[Sentence]:
        expand = self.expansion(self.log_probabilities(), random.Random(seed))

        def draw() -> Sentence | None:
            if not (tree := grow_tree(expand(ROOT)[1][0], expand)):
                return None
            return self._tree(Sentence(tuple(self.vocabulary.symbols[each] for each in tree[0])), tree[1])

        return draw_sentences(draw, count)
