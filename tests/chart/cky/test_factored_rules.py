"""Each kind of factored rules against the plain recursion over the dense tensor that it stands for."""

import math
import random

import numpy as np
import pytest
import torch
from chart.lowered import inside, viterbi_trees
from enumeration import random_brackets

from torchgram.chart.cky.dense.preterminals import PreterminalRules
from torchgram.chart.cky.dense.rules import DenseRules
from torchgram.chart.cky.low_rank.rules import LowRankRules
from torchgram.chart.cky.plan import make_plan
from torchgram.chart.cky.rules import GrammarScores
from torchgram.chart.semirings import LOG, MAX, RESCALED, KBest, log_sum
from torchgram.chart.spans import bracket_mask, tensor_mask

PARENTS, SYMBOLS, RANK = 2, 5, 4


class Case:
    """By seed: raw, bracketed or arbitrarily masked sentences, with or without zeros and span scores."""

    def __init__(self, seed, kind, lengths=(1, 6, 2, 7, 3)):
        generator = random.Random(seed)
        torch.manual_seed(seed)
        self.kind, self.inputs = kind, []
        groups = len(lengths) if kind == "by_sentence" else 1

        def table(*shape):
            zeros = torch.rand(shape) < 0.2 * (seed % 2)
            self.inputs.append(torch.randn(shape, dtype=torch.float64).masked_fill(zeros, -math.inf).requires_grad_())

        mask = [
            None,
            bracket_mask(lengths, [random_brackets(length, generator) for length in lengths]),
            tensor_mask(torch.rand(len(lengths), 8, 8) < 0.8),
        ][seed % 3]
        tokens = np.array([generator.randrange(2) for _ in range(sum(lengths))]) if seed == 4 and groups == 1 else None
        self.plan = make_plan(lengths, mask, tokens=tokens, by_sentence=groups > 1)
        table(len(self.plan.leaves), SYMBOLS - PARENTS)
        table(groups, SYMBOLS)
        table(self.plan.size, 1 if seed % 4 else SYMBOLS)
        low_rank = [(PARENTS, RANK), (RANK, SYMBOLS), (RANK, SYMBOLS)]
        for shape in low_rank if kind == "low_rank" else [(groups, PARENTS, SYMBOLS, SYMBOLS)]:
            table(*shape)
        self.spans_scored = seed < 4

    def scores(self, dense, inputs=None):
        words, root, _, *rules = inputs or self.inputs
        leaves = torch.nn.functional.pad(words, (PARENTS, 0), value=-math.inf)
        if self.kind != "low_rank":
            return GrammarScores(leaves, (DenseRules if dense else PreterminalRules)(*rules), root)
        parent, left, right = rules
        expanded = log_sum(parent[:, :, None, None] + left[:, :, None] + right[:, None, :], 1)
        return GrammarScores(leaves, DenseRules(expanded[None]) if dense else LowRankRules(*rules), root)

    def inside(self, semiring, dense, higher_order, inputs=None):
        span_scores = (inputs or self.inputs)[2] if self.spans_scored else None
        return inside(semiring, self.scores(dense, inputs), self.plan, span_scores, higher_order=higher_order)

    def gradients(self, value):
        return torch.autograd.grad(value, self.inputs, torch.ones_like(value), materialize_grads=True)


seeds = pytest.mark.parametrize("seed", range(6))
kinds = pytest.mark.parametrize("kind", ["shared", "by_sentence", "low_rank"])


@seeds
@kinds
@pytest.mark.parametrize(("semiring", "higher_order"), [(RESCALED, False), (RESCALED, True), (LOG, False)])
def test_partition_and_gradients_equal_dense_rules(seed, kind, semiring, higher_order):
    case = Case(seed, kind)
    value, expected = case.inside(semiring, False, higher_order), case.inside(RESCALED, True, True)
    assert expected.isfinite().any()
    torch.testing.assert_close(value, expected)
    torch.testing.assert_close(case.gradients(value), case.gradients(expected))


@seeds
@pytest.mark.parametrize("kind", ["shared", "by_sentence"])
def test_preterminal_rules_serve_every_semiring(seed, kind):
    case = Case(seed, kind)
    for semiring in (MAX, KBest(3, "cpu")):
        torch.testing.assert_close(case.inside(semiring, False, False), case.inside(semiring, True, True))
    if seed != 4:
        assert viterbi_trees(case.scores(False), case.plan) == viterbi_trees(case.scores(True), case.plan)


@kinds
def test_plain_pass_is_differentiable_twice(kind):
    case = Case(0, kind, lengths=(4, 1))
    assert torch.autograd.gradgradcheck(
        lambda *inputs: case.inside(RESCALED, False, True, inputs), case.inputs, fast_mode=True
    )


@kinds
@pytest.mark.parametrize("lengths", [(1,), (1, 1), (2, 1), (3,)])
def test_shortest_sentences(kind, lengths):
    case = Case(0, kind, lengths)
    value, expected = case.inside(RESCALED, False, False), case.inside(RESCALED, True, True)
    torch.testing.assert_close((value, case.gradients(value)), (expected, case.gradients(expected)))


@seeds
@kinds
@pytest.mark.parametrize("block", [200, 1 << 20])
def test_the_fused_passes_equal_dense_rules_in_blocks_of_any_size(monkeypatch, seed, kind, block):
    monkeypatch.setenv("TORCHGRAM_NATIVE", "0")
    monkeypatch.setattr("torchgram.chart.batching._CPU_BLOCK", block)
    case = Case(seed, kind)
    value, expected = case.inside(RESCALED, False, False), case.inside(RESCALED, True, True)
    torch.testing.assert_close((value, case.gradients(value)), (expected, case.gradients(expected)))


@kinds
def test_weights_far_outside_the_range_of_a_float(kind):
    case = Case(0, kind)
    inputs = [case.inputs[0] - 2000, *case.inputs[1:]]
    value, expected = case.inside(RESCALED, False, False, inputs), case.inside(RESCALED, False, False)
    torch.testing.assert_close(value, expected - 2000 * torch.tensor([1, 6, 2, 7, 3]))
    torch.testing.assert_close(case.gradients(value), case.gradients(expected))


@kinds
@pytest.mark.parametrize("higher_order", [False, True])
def test_no_tensor_strays_from_the_device_and_no_value_is_read(kind, higher_order):
    lengths, case = (1, 6, 2, 7, 3), Case(0, kind)
    case.plan = make_plan(lengths, by_sentence=kind == "by_sentence", device="meta")
    case.inputs = [each.detach().to("meta").requires_grad_() for each in case.inputs]
    value = case.inside(RESCALED, False, higher_order)
    assert value.shape == (len(lengths),)
    assert all(each.is_meta for each in (value, *case.gradients(value)))
