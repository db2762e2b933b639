"""From a scorer's marginals, how likely each part of a parse is to be right, and the score that it can expect."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float, Int

from torchgram.corpus.brackets import Bracket
from torchgram.corpus.sentence import Probabilities, Sentence
from torchgram.models.treebank.labels import Labels
from torchgram.models.treebank.marginals import ArcMarginals, Marginals


def _relation_columns(labels: Labels, parse: Sentence) -> Float[np.ndarray, "n relations"]:
    """For each word, 1 for its relation. If the treebank lacks that relation, only the head counts."""
    chosen = np.array([[relation == chain[0] for chain in labels.chains[1:]] for relation in parse.relations or ()])
    return (chosen | ~chosen.any(1, keepdims=True)).astype(float)


def _arcs_from_phrases(
    labels: Labels, parse: Sentence, spans: Int[np.ndarray, "rows 2"], shares: Float[np.ndarray, "rows chains"]
) -> Float[np.ndarray, " n"]:
    """A scorer of phrases has no marginals of arcs, so these are estimates.

    Each phrase is taken to be headed by its word that is highest in the parse. An arc is then as likely as its
    dependent is to be in its head's phrase, and in no smaller one but its own.
    """
    if len(parse) == 1:
        return np.ones(1)
    heads, words = np.array(parse.heads) - 1, np.arange(len(parse))
    # above[word, other] says that the other is the word itself or one of its ancestors.
    above, ancestors = np.zeros((len(parse) + 1, len(parse)), dtype=bool), words
    while (ancestors >= 0).any():
        above[words[ancestors >= 0], ancestors[ancestors >= 0]] = True
        ancestors = np.where(ancestors >= 0, heads[ancestors], -1)
    inside = (spans[:, :1] <= words) & (words < spans[:, 1:])
    headed_by = np.where(inside, above[:-1].sum(1), len(parse) + 1).argmin(1) == words[:, None]
    # under[word, other] is the chance that the word is in the other's phrase.
    under = (inside.T * shares[:, 1:].sum(1)) @ headed_by.T
    intervening = np.where(above[:-1], 0, under).max(1)
    attached = np.where(heads < 0, 1, under[words, heads]) - intervening
    related = ((headed_by @ shares[:, 1:]) * _relation_columns(labels, parse)).sum(1)
    return np.minimum(attached, related)


def _phrases(
    labels: Labels, parse: Sentence, spans: Int[np.ndarray, "rows 2"], shares: Float[np.ndarray, "rows chains"]
) -> dict[Bracket, float]:
    """A label that the treebank lacks has the probability that its span is a phrase at all."""
    row_of = np.full((len(parse) + 1, len(parse) + 1), -1)
    row_of[spans[:, 0], spans[:, 1]] = np.arange(len(spans))
    rows = np.array([row_of[start, end] for start, end, _ in parse.brackets])
    masks = labels.chain_masks
    chains = np.array([masks.get(bracket.label, masks[None]) for bracket in parse.brackets])
    found = (shares[rows] * chains).sum(1).clip(max=1) * (rows >= 0)
    return dict(zip(parse.brackets, found.tolist(), strict=True))


class Assessor:
    """Gives parses of a batch their probabilities and their confidence."""

    def __init__(self, labels: Labels, marginals: Marginals | ArcMarginals) -> None:
        self.labels, self.morphology = labels, marginals.morphology
        self.arcs = marginals.arcs.cpu().numpy() if isinstance(marginals, ArcMarginals) else None
        self.tags, self.first_tokens = marginals.tags.cpu().numpy(), np.cumsum([0, *marginals.lengths]).tolist()
        if isinstance(marginals, Marginals):
            sites, self.shares = marginals.forest.sites.cpu().numpy(), marginals.chains.cpu().numpy()
            # Row 0 is no span.
            order = 1 + sites[1:, 0].argsort(kind="stable")
            self.rows, self.spans = np.split(order, np.bincount(sites[1:, 0]).cumsum()[:-1]), sites[:, 1:]

    def assessed(self, number: int, parse: Sentence) -> Sentence:
        """A parse of the sentence of this number in the batch. Its confidence is its expected labelled F1 or LAS."""
        labels, tokens, words = self.labels, slice(*self.first_tokens[number : number + 2]), np.arange(len(parse))
        tags = self.tags[tokens][words, [labels.tag_numbers[tag] for tag in parse.tags or ()]]
        phrases, arcs = {}, None
        if self.arcs is not None:
            arcs = (self.arcs[number, words, parse.heads] * _relation_columns(labels, parse)).sum(1)
        elif labels.dependency:
            arcs = _arcs_from_phrases(labels, parse, self.spans[self.rows[number]], self.shares[self.rows[number]])
        if arcs is None:
            shares = self.shares[self.rows[number]]
            phrases = _phrases(labels, parse, self.spans[self.rows[number]], shares)
            expected_brackets = float(shares.sum(0) @ list(map(len, labels.chains)))
            confidence = 2 * sum(phrases.values()) / (len(parse.brackets) + expected_brackets)
        else:
            confidence = float(arcs.clip(0, 1).mean())
        probabilities = Probabilities(
            tuple(tags.clip(0, 1).tolist()), phrases, () if arcs is None else tuple(arcs.clip(0, 1).tolist())
        )
        morphology = self.morphology and tuple(self.morphology[tokens])
        return replace(
            parse, confidence=min(1.0, confidence), probabilities=probabilities, morphology=morphology or None
        )
