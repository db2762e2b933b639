"""The tags and labels of a treebank. A scorer's marginals have a column for each."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float

from torchgram.corpus.sentence import MISSING, Sentence
from torchgram.models.treebank.annotation import UNLABELLED, Chain


@dataclass(frozen=True)
class Labels:
    #: Whether the trees are dependencies. Each word's phrase then has its relation for a label.
    dependency: bool
    #: Whether the treebank has labels at all. If not, X is its one label.
    labelled: bool
    tags: Sequence[str]
    #: The empty chain comes first.
    chains: Sequence[Chain]
    #: See `root_relations`.
    root_relations: Sequence[str]

    @cached_property
    def tag_numbers(self) -> dict[str, int]:
        return {tag: number for number, tag in enumerate(self.tags)}

    @cached_property
    def chains_with(self) -> dict[str, list[int]]:
        """For each label, the numbers of the chains that have it."""
        names = {label for chain in self.chains for label in chain}
        return {label: [number for number, chain in enumerate(self.chains) if label in chain] for label in names}

    @cached_property
    def chain_masks(self) -> dict[str | None, Bool[np.ndarray, " chains"]]:
        """`chains_with` as masks. Under None are all the chains but the empty one."""
        numbers = np.arange(len(self.chains))
        return {None: numbers > 0} | {label: np.isin(numbers, chains) for label, chains in self.chains_with.items()}

    @cached_property
    def incidence(self) -> Float[np.ndarray, "chains labels"]:
        """Which labels each chain has. The second NP of a chain counts as another label than the first."""
        counted = [{(label, chain[:place].count(label)) for place, label in enumerate(chain)} for chain in self.chains]
        labels = sorted(set().union(*counted))
        return np.array([[label in of_chain for label in labels] for of_chain in counted], dtype=np.float32)


def has_labels(sentences: Sequence[Sentence]) -> bool:
    """Whether any arc has a relation or, in a treebank without heads, any bracket has a label."""
    if any(sentence.known_heads for sentence in sentences):
        labels = {relation for sentence in sentences for relation in sentence.relations or ()}
    else:
        labels = {bracket.label for sentence in sentences for bracket in sentence.brackets}
    return bool(labels - {UNLABELLED, MISSING})


def root_relations(sentences: Sequence[Sentence]) -> list[str]:
    """The relations of roots, if no other word has them, as with "root" in Universal Dependencies."""
    seen = {
        (relation, head == 0)
        for sentence in sentences
        for head, relation in zip(sentence.known_heads or (), sentence.relations or (), strict=False)
        if relation != MISSING and head is not None
    }
    roots = sorted(relation for relation, is_root in seen if is_root)
    return [] if len(roots) == len(seen) or any((relation, False) in seen for relation in roots) else roots
