import math
import random
import warnings

import numpy as np
import pytest
import torch
import torch_struct
from chart.lowered import inside
from enumeration import binary_bracketings, crosses, derivations, log_sum, random_brackets

from torchgram.chart.cky.dense.forest import DenseForest
from torchgram.chart.cky.dense.rules import DenseRules
from torchgram.chart.cky.plan import make_plan
from torchgram.chart.cky.rules import GrammarScores
from torchgram.chart.semirings import LOG, MAX, RESCALED, KBest
from torchgram.chart.spans import Spans, admissible_work, bracket_mask, tensor_mask


class Case:
    """A random grammar, with or without exact zeros, and a batch of sentences."""

    def __init__(self, seed, lengths=(1, 4, 2, 5, 3), symbols=2, share=None, zeros=None, dtype=torch.float64):
        generator = random.Random(seed)
        torch.manual_seed(seed)
        zeros = 0.3 * (seed % 3 == 0) if zeros is None else zeros
        share = 0.6 * (seed % 2) if share is None else share

        def table(*shape):
            return torch.randn(shape, dtype=dtype).masked_fill(torch.rand(shape) < zeros, -math.inf).requires_grad_()

        self.binary, self.emission, self.root = table(symbols, symbols, symbols), table(3, symbols), table(1, symbols)
        self.lengths = list(lengths)
        self.sentences = [[generator.randrange(3) for _ in range(length)] for length in lengths]
        self.brackets = [random_brackets(length, generator, share) for length in lengths]
        self.tokens = np.concatenate(self.sentences)

    def chart(self, shared=False):
        mask = bracket_mask(self.lengths, self.brackets)
        plan = make_plan(self.lengths, mask, tokens=self.tokens if shared else None)
        leaves = self.emission[torch.from_numpy(self.tokens)[plan.leaves]]
        return GrammarScores(leaves, DenseRules(self.binary[None]), self.root), plan

    def forest(self):
        spans = Spans.of(self.sentences, self.root.device, mask=bracket_mask(self.lengths, self.brackets))
        scores = {"leaves": self.emission[None], "binary": self.binary[None], "root": self.root}
        return DenseForest(scores=scores, spans=spans)

    def trees(self):
        for sentence, brackets in zip(self.sentences, self.brackets, strict=True):
            leaves = self.emission[sentence].tolist()
            yield [
                (score + root, nodes, rules)
                for symbol, root in enumerate(self.root[0].tolist())
                if root > -math.inf
                for score, nodes, rules in derivations(self.binary.tolist(), leaves, symbol, 0, len(leaves), brackets)
            ]

    def gradients(self, value):
        inputs = [self.binary, self.emission, self.root]
        return torch.autograd.grad(value, inputs, torch.ones_like(value), materialize_grads=True)


seeds = pytest.mark.parametrize("seed", range(12))


@seeds
@pytest.mark.parametrize("semiring", [RESCALED, LOG])
@pytest.mark.parametrize(("shared", "higher_order"), [(False, True), (True, False)])
def test_partition_and_counts_equal_enumeration(seed, semiring, shared, higher_order):
    case = Case(seed)
    value = inside(semiring, *case.chart(shared), higher_order=higher_order)
    binary, emission, expected = np.zeros((2, 2, 2)), np.zeros((3, 2)), []
    for sentence, trees in zip(case.sentences, case.trees(), strict=True):
        expected.append(log_sum([tree[0] for tree in trees]))
        for score, nodes, rules in trees:
            share = math.exp(score - expected[-1])
            for rule in rules:
                binary[rule] += share
            for start, end, symbol in nodes:
                if end - start == 1:
                    emission[sentence[start], symbol] += share
    assert value.tolist() == pytest.approx(expected)
    torch.testing.assert_close(case.gradients(value)[:2], (torch.tensor(binary), torch.tensor(emission)))


@seeds
@pytest.mark.parametrize("higher_order", [True, False])
def test_other_semirings_equal_enumeration(seed, higher_order):
    case = Case(seed)
    best, top = (inside(semiring, *case.chart(), higher_order=higher_order) for semiring in (MAX, KBest(4, "cpu")))
    for number, trees in enumerate(case.trees()):
        scores = sorted((tree[0] for tree in trees), reverse=True)
        assert top[number].tolist() == pytest.approx([*scores, *[-math.inf] * 4][:4])
        assert best[number].item() == pytest.approx(max(scores, default=-math.inf))


@seeds
def test_decoders_equal_enumeration(seed):
    case = Case(seed)
    forest = case.forest()
    viterbi, mbr = (forest.nodes(choices[:, 0]) for choices in (forest.best(), forest.minimum_risk()))
    for number, trees in enumerate(case.trees()):
        if not trees:
            assert viterbi[number] == mbr[number] == []
            continue
        by_nodes = {tuple(nodes): score for score, nodes, _ in trees}
        assert by_nodes[tuple(viterbi[number])] == pytest.approx(max(by_nodes.values()))
        total = log_sum(list(by_nodes.values()))

        def gain(spans, by_nodes=by_nodes, total=total):
            return sum(math.exp(score - total) for nodes, score in by_nodes.items() for n in nodes if n[:2] in spans)

        found = {(start, end) for start, end, _ in mbr[number] if end - start > 1}
        assert gain(found) == pytest.approx(max(map(gain, binary_bracketings(0, case.lengths[number]))))


def test_ties_still_give_one_tree():
    forest = Case(1, lengths=(6,), symbols=3, share=0).forest().map(torch.zeros_like)
    (tree,) = forest.nodes(forest.best()[:, 0])
    assert len(tree) == 11
    assert frozenset(node[:2] for node in tree if node[1] - node[0] > 1) in set(binary_bracketings(0, 6))


def test_unmasked_chart_equals_torch_struct():
    case = Case(1, lengths=(7, 7), symbols=4, share=0)
    # torch-struct keeps preterminals apart; repeating the rules over both halves gives the same grammar.
    potentials = (
        case.emission[torch.tensor(case.sentences)],
        case.binary.repeat(2, 1, 2, 2).view(2, 4, 8, 8),
        case.root.expand(2, 4),
    )
    with warnings.catch_warnings(action="ignore"):
        theirs = torch_struct.SentCFG(potentials)
        partition, best, entropy = theirs.partition, theirs.max, theirs.entropy
        top = torch_struct.CKY(torch_struct.KMaxSemiring(3)).sum(potentials, _raw=True)
    ours = inside(RESCALED, *case.chart())
    torch.testing.assert_close(ours, partition)
    torch.testing.assert_close(case.gradients(ours), case.gradients(partition))
    torch.testing.assert_close(inside(MAX, *case.chart()), best)
    torch.testing.assert_close(case.forest().cross_entropy(case.forest()), entropy)
    torch.testing.assert_close(inside(KBest(3, "cpu"), *case.chart()), top.T)


def count_trees(case):
    return case.forest().map(torch.zeros_like).log_partition().exp().round().tolist()


def test_trees_count_to_catalan_numbers_and_to_one_under_full_brackets():
    lengths = range(1, 16)
    free, full = (Case(1, lengths, symbols=1, share=share) for share in (0, 1))
    assert count_trees(free) == [math.comb(2 * n - 2, n - 1) // n for n in lengths]
    assert count_trees(full) == [1] * 15


@seeds
def test_a_mask_admits_the_spans_that_cross_nothing_and_plans_no_other_work(seed):
    length = 3 + seed
    brackets = random_brackets(length, random.Random(seed))
    spans = {(i, j) for i in range(length) for j in range(i + 1, length + 1) if not crosses((i, j), brackets)}
    splits = sum((i, k) in spans and (k, j) in spans for i, j in spans for k in range(i, j))
    table = torch.tensor([[[(i, j) in spans for j in range(length + 1)] for i in range(length + 1)]])
    assert admissible_work(length, brackets) == (len(spans), splits)
    for mask in (bracket_mask([length], [brackets]), tensor_mask(table)):
        plan = make_plan([length], mask)
        assert sorted(map(tuple, plan.spans[1:, 1:].tolist())) == sorted(spans)
        assert sum(int(step.left.count_nonzero()) for step in plan.steps) == splits


def test_equal_spans_share_a_row_only_under_equal_brackets():
    plan = make_plan([3] * 3, bracket_mask([3] * 3, [[(0, 2)], [(0, 2)], [(1, 3)]]), tokens=np.array([1, 2, 3] * 3))
    assert plan.roots[0] == plan.roots[1] != plan.roots[2]


def assert_fast_equals_plain(semiring, case, dtype):
    fast, reference = inside(semiring, *case.chart(shared=True)), inside(semiring, *case.chart(), higher_order=True)
    assert fast.isfinite().sum() > 10
    torch.testing.assert_close(fast, reference)
    torch.testing.assert_close(
        case.gradients(fast), case.gradients(reference), rtol=100 * torch.finfo(dtype).resolution, atol=1e-6
    )


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("semiring", [RESCALED, LOG, MAX])
@pytest.mark.parametrize(("share", "symbols"), [(0, 5), (0.5, 5)], ids=["raw", "brackets"])
def test_fast_steps_equal_the_plain_recursion(dtype, semiring, share, symbols, monkeypatch):
    monkeypatch.setenv("TORCHGRAM_NATIVE", "0")
    monkeypatch.setattr("torchgram.chart.batching._CPU_BLOCK", 120 * symbols**2)
    monkeypatch.setattr("torchgram.chart.cky.plan._SMALL_STEP", 10)
    case = Case(2, lengths=range(1, 17), symbols=symbols, share=share, zeros=0.4, dtype=dtype)
    assert_fast_equals_plain(semiring, case, dtype)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("sums", [1, 100, 1000])
def test_the_max_product_in_parts_equals_the_whole(dtype, sums, monkeypatch):
    monkeypatch.setattr("torchgram.chart.semirings.maximum._SUMS", sums)
    inputs = cells, matrix = [torch.randn(2, rows, 4, dtype=dtype, requires_grad=True) for rows in (6, 5)]
    parts, whole = MAX.transform(cells, matrix.flatten(1)), (cells[:, :, None] + matrix[:, None]).amax(-1)
    assert parts.equal(whole)
    torch.testing.assert_close(*(torch.autograd.grad(each.square().sum(), inputs) for each in (parts, whole)))


def test_gradients_check_numerically_and_twice_on_the_plain_path():
    case = Case(1, lengths=(4, 3, 1))
    scores, plan = case.chart(shared=True)

    def partition(higher_order):
        return lambda leaves, binary, spans: inside(
            RESCALED, GrammarScores(leaves, DenseRules(binary[None]), case.root), plan, spans, higher_order=higher_order
        )

    inputs = scores.leaves.detach().requires_grad_(), case.binary, torch.randn(plan.size, 2).double().requires_grad_()
    assert torch.autograd.gradcheck(partition(False), inputs)
    assert torch.autograd.gradgradcheck(partition(True), inputs)


@pytest.mark.parametrize("semiring", [RESCALED, MAX])
def test_a_grammar_for_each_sentence_with_preterminals(semiring):
    lengths, brackets = [4, 2, 5], [[(1, 3)], [], []]
    binary, leaves, root = torch.randn(3, 1, 2, 2).double(), torch.randn(11, 2).double(), torch.zeros(3, 2).double()
    plan = make_plan(lengths, bracket_mask(lengths, brackets), by_sentence=True)
    values = inside(semiring, GrammarScores(leaves, DenseRules(binary), root), plan)
    for number, own in enumerate(leaves.split(lengths)):
        trees = derivations(binary[number].tolist(), own.tolist(), 0, 0, len(own), brackets[number])
        assert values[number].item() == pytest.approx(
            (max if semiring is MAX else log_sum)([tree[0] for tree in trees])
        )


@pytest.mark.parametrize("semiring", [RESCALED, LOG, MAX, KBest(2, "meta")])
@pytest.mark.parametrize("higher_order", [True, False])
def test_the_recursion_leaves_no_tensor_on_the_cpu(semiring, higher_order):
    plan = make_plan([3, 6], device="meta")
    leaves, binary = torch.zeros(9, 4, device="meta"), torch.zeros(1, 4, 4, 4, device="meta", requires_grad=True)
    value = inside(semiring, GrammarScores(leaves, DenseRules(binary), leaves[:1]), plan, higher_order=higher_order)
    assert value.is_meta
    # The recomputing step asks which spans have a gradient, and a meta tensor cannot say.
    if higher_order or semiring is RESCALED:
        assert torch.autograd.grad(value.sum(), binary)[0].is_meta
