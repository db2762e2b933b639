"""Scores by class and pooled marginals in the kernel, against the recursion in PyTorch."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch

from torchgram.chart.cky.low_rank.forest import LowRankForest, Pooling
from torchgram.chart.native.library import kernel
from torchgram.chart.spans import Spans

pytestmark = pytest.mark.skipif(not kernel().library, reason="the kernel was not compiled")
CLASSES = 7


@pytest.fixture(autouse=True)
def _threads(monkeypatch):
    """Three threads share even a small batch."""
    monkeypatch.setattr("torchgram.chart.native.passes._THREAD_WORK", 1)
    before = torch.get_num_threads()
    torch.set_num_threads(3)
    yield
    torch.set_num_threads(before)


def random_forest(seed, classes=True, dtype=torch.float64):
    torch.manual_seed(seed)
    generator = np.random.default_rng(seed)
    parents, preterminals, rank = generator.integers(1, 40, 3).tolist()
    has_parent = seed % 3 > 0
    symbols, rank = parents + preterminals, rank if has_parent else parents

    def table(*shape):
        return (2 * torch.randn(1, *shape, dtype=dtype)).log_softmax(-1)

    scores = {"leaves": table(6, preterminals), "root": table(symbols)}
    scores |= {"left": table(rank, symbols), "right": table(rank, symbols)}
    scores |= {"parent": table(parents, rank)} if has_parent else {}
    sentences = [generator.integers(0, 6, length).tolist() for length in (1, 9, 2, 5, 12, 7)]
    spans = Spans.of(sentences, torch.device("cpu"), group_spans=20)
    if classes:
        barred = torch.rand(1, CLASSES, symbols) < 0.5
        scores["class_scores"] = table(CLASSES, symbols).masked_fill(barred, -math.inf)
        spans = replace(
            spans,
            classes=lambda sentence, start, end: (sentence + 2 * start + 3 * end) % CLASSES,
            # The third sentence has no tree.
            mask=lambda sentence, start, end: (sentence != 2) & ((start + end) % 5 != 4),
        )
    return LowRankForest(scores=scores, spans=spans, normalized=True)


def without_kernel(monkeypatch, compute):
    with monkeypatch.context() as patch:
        patch.setattr("torchgram.chart.cky.inside.kernel_takes", lambda _: False)
        return compute()


@pytest.mark.parametrize("seed", range(6))
def test_spans_that_share_their_scores_add_to_one_gradient(seed, monkeypatch):
    forest = random_forest(seed).map(torch.Tensor.requires_grad_)

    def answers():
        values = forest.log_partition()
        weighted = (values.nan_to_num(neginf=0) * torch.arange(1, 7)).sum()
        return values, *torch.autograd.grad(weighted, list(forest.scores.values()))

    torch.testing.assert_close(answers(), without_kernel(monkeypatch, answers))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("classes", [False, True])
@pytest.mark.parametrize("seed", range(6))
def test_pooled_marginals_are_the_marginals_shared_out(seed, classes, dtype, monkeypatch):
    forest = random_forest(seed, classes, dtype)
    pooling = Pooling(torch.rand(forest.choices, 3 + 7 * seed, dtype=dtype))
    expected = without_kernel(monkeypatch, forest.marginals) @ pooling.shares
    assert expected.any()
    for pool in (
        forest.pooled_marginals,
        lambda given: without_kernel(monkeypatch, lambda: forest.pooled_marginals(given)),
    ):
        torch.testing.assert_close(pool(pooling), expected)


def test_a_floor_leaves_out_only_trees_with_unlikely_spans():
    forest = random_forest(1, classes=False)
    pooling, floor = Pooling(torch.ones(forest.choices, 1)), 0.15
    exact, rough = forest.pooled_marginals(pooling)[:, 0], forest.pooled_marginals(pooling, floor)[:, 0]
    assert (rough <= exact + 1e-12).all()
    assert ((rough == 0) | (rough > floor)).all()
    for sentence in range(6):
        rows = forest.sites[:, 0] == sentence
        assert (exact - rough)[rows].max() <= exact[rows & (rough == 0)].sum() + 1e-12
    assert (exact[rough == 0] > 0).any()


def test_pooled_marginals_that_underflow_are_redone_in_a_wider_precision(monkeypatch):
    forest = random_forest(1, classes=False, dtype=torch.float32)
    # Only the first symbol may be the root, and it is far less likely than the others.
    forest.scores["root"][0, 1:], forest.scores["parent"][0, 0] = -math.inf, -200
    pooled = forest.pooled_marginals(Pooling(torch.eye(forest.choices)))
    assert pooled[forest.plan.roots[1:].long(), 0].tolist() == pytest.approx([1] * 5)
