"""Counting, clustering, mutual information and the partial parse, each against a naive version."""

import math
import random
from collections import Counter, defaultdict
from functools import cache
from itertools import combinations, pairwise

import numpy as np
import pytest
from scipy.sparse import csr_array

from torchgram.models.cdc import partial_parse
from torchgram.models.cdc.rules import CountedRules, Production
from torchgram.trainers.cdc.candidates import Proposer, find_clusters
from torchgram.trainers.cdc.clustering import Distributions, seeded
from torchgram.trainers.cdc.information import ExpectedInformation, corrected_information, mutual_information
from torchgram.trainers.cdc.text import Text

#: Symbol 0 is the boundary, 1 to 3 are tags, and 4 to 6 nonterminals.
TAGS, SYMBOLS = 4, 7


def random_sentences(generator, count, longest=9):
    return [tuple(generator.choices([1, 2, 3], [4, 2, 1], k=generator.randint(1, longest))) for _ in range(count)]


def as_text(sentences):
    return Text.of(np.array([0, *(tag for each in sentences for tag in (*each, 0))], np.int32), TAGS)


def random_rules(generator):
    parents = {(1, 1): 4, (1, 2): 5}
    for _ in range(25):
        children = tuple(generator.choices(range(1, SYMBOLS), k=generator.choice([1, 2, 2, 2, 3, 4])))
        parent = generator.randrange(TAGS, SYMBOLS)
        if len(children) > 1 or children[0] < parent:
            parents[children] = parent
    productions = tuple(Production(parent, children) for children, parent in parents.items())
    uses = np.array([generator.randrange(50) for _ in productions])
    # Rare tags and frequent phrases, so that many rules compete.
    pieces = [5, *(generator.randrange(10 if each < TAGS else 100) for each in range(1, SYMBOLS))]
    return CountedRules(productions, uses, np.array(pieces))


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("threshold", [1, 4, 1000])
def test_counts_are_those_of_every_substring_between_its_original_tags(seed, threshold):
    generator = random.Random(seed)
    text = as_text(random_sentences(generator, 60))
    if seed % 2:
        text, _ = text.rewritten(random_rules(generator))
        assert text.symbols.max() >= TAGS
    symbols, naive = text.symbols.tolist(), defaultdict(Counter)
    for start, end in combinations(range(len(symbols)), 2):
        if 0 not in symbols[start:end]:
            naive[tuple(symbols[start:end])][text.tags[text.starts[start] - 1], text.tags[text.starts[end]]] += 1

    found = text.frequent_sequences(threshold)
    contexts = [{divmod(cell, TAGS): row[cell] for cell in row.nonzero()[0]} for row in found.contexts.toarray()]
    assert len(found.symbols) == len(set(found.symbols))
    assert dict(zip(found.symbols, contexts, strict=True)) == {
        sequence: own for sequence, own in naive.items() if own.total() >= threshold
    }


def naive_information(pairs):
    def entropy(items):
        return -sum(count / len(pairs) * math.log2(count / len(pairs)) for count in Counter(items).values())

    return entropy(left for left, _ in pairs) + entropy(right for _, right in pairs) - entropy(pairs)


@pytest.mark.parametrize("distance", [1, 2, 3, 7, 10])
def test_information_at_a_distance_is_that_of_the_pairs_within_sentences(distance):
    sentences = random_sentences(random.Random(0), 80)
    pairs = [pair for each in sentences for pair in zip((0, *each, 0), (0, *each, 0)[distance:], strict=False)]
    table = ExpectedInformation(as_text(sentences).tags, TAGS, 0).pairs(distance)
    assert table.sum() == len(pairs)
    assert mutual_information(table) == pytest.approx(naive_information(pairs))


def test_the_correction_removes_the_bias_and_keeps_a_real_dependence():
    generator = np.random.default_rng(0)
    independent = [generator.multinomial(400, np.full(400, 1 / 400)).reshape(20, 20) for _ in range(30)]
    assert np.mean([mutual_information(each) for each in independent]) > 0.6
    assert abs(np.mean([corrected_information(each, generator) for each in independent])) < 0.04
    assert corrected_information(np.diag([500] * 4), generator) == pytest.approx(2, abs=0.02)


def test_a_cluster_is_held_to_the_information_expected_across_its_lengths():
    text = as_text(random_sentences(random.Random(0), 300))
    expected = ExpectedInformation(text.tags, TAGS, 0)
    expected.known = {distance: distance for distance in range(20)}
    [cluster] = find_clusters(text.frequent_sequences(50), 1, expected, np.random.default_rng(0), "cpu")
    distances = [len(each) + 1 for each in Counter(cluster.counts).elements()]
    assert cluster.expected == pytest.approx(np.mean(distances))


@pytest.mark.parametrize("seed", range(5))
def test_k_means_is_lloyds_with_l1_distances_and_pooled_counts(seed):
    generator = np.random.default_rng(seed)
    counts = generator.integers(1, 1000, (40, 12)) * (generator.random((40, 12)) < 0.7)
    shares, centroids = counts / counts.sum(1, keepdims=True), counts[:5]
    for _ in range(20):
        labels = abs(shares[:, None] - centroids / centroids.sum(1, keepdims=True)).sum(2).argmin(1)
        centroids = np.array([counts[labels == label].sum(0) for label in range(5)])
    assert Distributions(csr_array(counts)).k_means(seeded(40, np.arange(5))).tolist() == labels.tolist()


def test_a_proposal_gains_pointwise_information_and_repeats_no_rule_and_closes_no_cycle():
    old = (Production(5, (4,)), Production(4, (1, 2)))
    proposer = Proposer(CountedRules(old, np.array([1, 1]), np.array([128, 256, 128, 256, 128, 128])), TAGS)
    proposal = proposer.propose({(4,): 128, (5,): 128, (2,): 128, (4, 1): 64, (1, 2): 40, (3, 3): 32})
    assert (proposal.parent, list(proposal.counts)) == (4, [(2,), (4, 1)])
    # (4, 1) is twice as frequent as chance, and takes 3 + 2 bits to spell. (3, 3) is rarer than chance.
    assert proposal.gain == pytest.approx(64 * 1 - 5)
    assert proposer.propose({(2,): 128, (4, 1): 64}).parent == 6


def costs(rules):
    pieces = rules.piece_probabilities
    return -np.log(pieces * (1 - pieces[0])), -np.log(rules.rule_probabilities)


def shortest_description(sentence, rules):
    piece_costs, rule_costs = costs(rules)

    @cache
    def derive(symbol, tags, singletons=True):
        options = [0 if tags == (symbol,) else math.inf]
        for (parent, children), cost in zip(rules.productions, rule_costs, strict=True):
            if parent == symbol and (singletons or len(children) > 1):
                for cuts in combinations(range(1, len(tags)), len(children) - 1):
                    parts = (tags[start:end] for start, end in pairwise((0, *cuts, len(tags))))
                    options.append(cost + sum(map(derive, children, parts)))
        return min(options)

    @cache
    def row(tags):
        splits = ((symbol, cut) for symbol in range(1, SYMBOLS) for cut in range(1, len(tags) + 1))
        return min(
            (piece_costs[each] + derive(each, tags[:cut], False) + row(tags[cut:]) for each, cut in splits), default=0
        )

    return row(sentence)


@pytest.mark.parametrize("seed", range(15))
def test_the_partial_parse_is_a_derivation_and_none_is_shorter(seed, monkeypatch):
    monkeypatch.setattr(partial_parse, "_CHART_SIZE", [1, 150, 2**20][seed % 3])
    generator = random.Random(seed)
    rules, sentences = random_rules(generator), random_sentences(generator, 12)
    tags, (piece_costs, rule_costs), total = as_text(sentences).tags, costs(rules), 0
    for starts, symbols, phrases in partial_parse.PartialParser(rules).parse(tags):
        total += piece_costs[symbols[symbols > 0]].sum() + rule_costs[phrases.rule].sum()
        # Applying the phrases from the inside out must turn the tags into the pieces.
        row = dict(enumerate(tags.tolist()))
        for start, end, rule in reversed(list(zip(*phrases, strict=True))):
            assert tuple(row.pop(at) for at in range(start, end) if at in row) == rules.productions[rule].children
            row[start] = rules.productions[rule].parent
        assert [row[at] for at in starts] == symbols.tolist()
    assert total == pytest.approx(sum(shortest_description(each, rules) for each in sentences))
