"""From the members' mean marginals to the tree with the most parts expected to be right (Goodman 1996)."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torchgram.chart.cky.forest import BracketForest, Nodes
from torchgram.chart.cky.grammars import DenseForest
from torchgram.corpus.brackets import Bracket
from torchgram.corpus.phrases import arcs
from torchgram.corpus.sentence import Sentence
from torchgram.crossing import Span
from torchgram.models.parser.annotation import Chain

#: A label is worth writing if it is likelier than this. Below a half, it trades precision for more recall.
THRESHOLD = 0.4
#: The two symbols of the grammar of dependency trees: a word with all its dependents, and with only some or none.
_WHOLE, _HEAD = 0, 1


class Tally(NamedTuple):
    """The mean marginals of the rows of a forest that has every span that some member found."""

    forest: BracketForest
    chains: Float[Tensor, "rows chains"]
    #: The brackets of the input, which are to be respected.
    given: Bool[Tensor, " rows"]

    @property
    def is_top(self) -> Bool[Tensor, " rows"]:
        sentence, start, end = self.forest.sites.unbind(1)
        return end - start == self.forest.spans.length_tensor[sentence]


def _incidence(chains: Sequence[Chain]) -> Float[Tensor, "chains labels"]:
    """Which labels each chain has. The second NP of a chain counts as another label than the first."""
    counted = [{(label, chain[:place].count(label)) for place, label in enumerate(chain)} for chain in chains]
    labels = sorted(set().union(*counted))
    return torch.tensor([[label in own for label in labels] for own in counted]).float()


def best_phrases(tally: Tally, chains: Sequence[Chain]) -> list[Nodes]:
    """The (start, end, chain) of each node of the trees with the greatest sum of (marginal - threshold) over labels."""
    incidence = _incidence(chains).to(tally.chains)
    gains = (tally.chains @ incidence - THRESHOLD) @ incidence.T
    gains[:, 1:].masked_fill_(tally.chains[:, 1:] == 0, -math.inf)
    # A whole sentence and a given bracket need a label, if the grammar has any for them.
    gains[:, 0] = torch.where((tally.is_top | tally.given) & (gains[:, 1:].amax(1) > -math.inf), -math.inf, 0)
    best, chain = gains.max(1)
    return tally.forest.nodes(chain.where(tally.forest.bracketing(best), -1))


def best_dependencies(tally: Tally, top_chains: Int[Tensor, " chains"]) -> list[Nodes]:
    """The same, among the trees in which each phrase has one bare word. `top_chains` are the relations of roots.

    Those trees have a grammar of two symbols. Either may be a word, or a head with one more dependent on some side.
    """
    forest, marginals = tally.forest, tally.chains
    of_roots = torch.zeros(marginals.shape[1], dtype=torch.bool, device=marginals.device).index_fill(
        0, top_chains, True
    )
    # Where a treebank does not give its roots a relation of their own, any relation may stand anywhere.
    fitting = (of_roots == tally.is_top[:, None]) | ~of_roots.any()
    likeliest, chain = marginals.where(fitting, -1)[:, 1:].max(1)
    is_word = forest.sites[:, 2] - forest.sites[:, 1] == 1
    # A tree gains 1 for each right phrase, 1 more if its relation is right too, and 1 for each right bare word.
    gains = torch.stack([marginals[:, 1:].sum(1) + likeliest, marginals[:, 0] * is_word], 1)
    # A given bracket outweighs all of those together.
    gains[:, _WHOLE] += 3 * forest.spans.longest * tally.given
    binary = marginals.new_full((1, 2, 2, 2), -math.inf)
    binary[0, :, _WHOLE, _HEAD] = binary[0, :, _HEAD, _WHOLE] = 0
    leaves = marginals.new_zeros(1, int(forest.spans.terminals.max()) + 1, 2)
    scores = {"binary": binary, "leaves": leaves, "root": marginals.new_tensor([[0, -math.inf]])}
    symbol = DenseForest(scores=scores, spans=forest.spans, normalized=True).best(1, gains)[:, 0]
    return forest.nodes(torch.where(symbol == _WHOLE, chain + 1, symbol.clamp_max(0)))


def labelled_tree(sentence: Sentence, tags: Sequence[str], phrases: Mapping[Span, Chain], dependency: bool) -> Sentence:
    """The sentence's words under these tags and phrases, or under the arcs that the phrases stand for."""
    if dependency:
        heads, relations = arcs(len(sentence), {span: chain[0] for span, chain in phrases.items()})
        return Sentence(sentence.words, tuple(tags), heads=heads, origin=sentence.origin, relations=relations)
    brackets = tuple(Bracket(*span, label) for span, chain in phrases.items() for label in chain)
    return Sentence(sentence.words, tuple(tags), brackets or (Bracket(0, len(sentence)),), origin=sentence.origin)
