"""Listed rules: the closure of unary chains against a dense one, and each build of the kernels against PyTorch."""

import math

import numpy as np
import pytest
import torch
from chart.lowered import inside
from chart.native.test_native import random_mask, use
from listing import SENTENCES, random_grammar
from torch.testing import assert_close

from torchgram.chart.cky.plan import make_plan
from torchgram.chart.cky.rules import GrammarScores
from torchgram.chart.cky.sparse.chains import Chains
from torchgram.chart.cky.sparse.rules import SparseRules
from torchgram.chart.native import passes
from torchgram.chart.native.sparse import Places
from torchgram.chart.native.variants import VARIANTS
from torchgram.chart.semirings import MAX, RESCALED


@pytest.mark.parametrize("seed", range(4))
def test_chains_equal_a_dense_closure(seed, monkeypatch):
    monkeypatch.setattr("torchgram.chart.cky.sparse.chains._DISTANCES", 50 if seed % 2 else 500)
    size = 14
    parents, children = np.random.default_rng(seed).integers(size, size=(2, 18))
    scores = (-1.5 - torch.rand(18, dtype=torch.float64)).requires_grad_()
    chains, places = Chains(parents, children, size), (torch.from_numpy(parents), torch.from_numpy(children))
    unary = scores.new_zeros(size, size).index_put(places, scores.exp(), accumulate=True)
    dense = torch.linalg.inv(torch.eye(size) - unary)
    best = torch.eye(size).log().double()
    for _ in range(size):
        for parent, child, score in zip(parents, children, scores.detach(), strict=True):
            best[parent] = torch.maximum(best[parent], score + best[child])
    assert sorted(zip(*chains.ends, strict=True)) == list(map(tuple, best.isfinite().nonzero().tolist()))
    assert [chains.exceeds(len(chains.ends[0]) - less) for less in (0, 1)] == [False, True]
    assert_close(chains.best(scores), best[chains.ends])
    ours, theirs = chains.sums(scores), dense[chains.ends].log()
    assert_close(ours, theirs)
    assert_close(*(torch.autograd.grad(sums.sin().sum(), scores) for sums in (ours, theirs)))


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-11), (torch.float32, 1e-4)])
def test_the_inside_kernel_equals_the_reference(variant, dtype, tolerance, monkeypatch):
    use(variant, monkeypatch)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    monkeypatch.setattr(passes, "_THREAD_WORK", 1)
    lengths, symbols = (1, 6, 2, 5, 3), 19
    chains = torch.cat([torch.arange(symbols).expand(2, -1), torch.randint(symbols, (2, 15))], 1)
    for seed, semiring in enumerate([RESCALED, RESCALED, MAX]):
        plan = make_plan(lengths, random_mask(seed, lengths), threads=3)
        shapes = (len(plan.leaves), symbols), (1, symbols), (plan.size, symbols), (1, 90), (1, chains.shape[1])
        leaves, root, spans, binary, closed = inputs = [torch.randn(shape, dtype=dtype) for shape in shapes]
        binary[0, ::7] = leaves[::2, ::3] = -math.inf
        for table in inputs:
            table.requires_grad_()
        rules = SparseRules.of(torch.randint(symbols, (3, 90)), chains if seed else chains[:, :symbols], symbols)
        scores = GrammarScores(leaves, rules.with_scores(binary, closed if seed else None), root)
        answers = []
        for higher_order in (False, True):
            value = inside(semiring, scores, plan, spans if seed else None, higher_order=higher_order)
            answers.append((value, torch.autograd.grad(value.sum(), inputs, materialize_grads=True)))
        assert "checked" in vars(plan), "the kernel did not run"
        assert_close(*answers, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("variant", VARIANTS)
def test_the_prefix_kernel_equals_the_reference(variant, monkeypatch):
    use(variant, monkeypatch)
    model = random_grammar(1, recursive=True)
    found = model.surprisal(SENTENCES[::3]), model.next_token(SENTENCES[::3])
    monkeypatch.setenv("TORCHGRAM_NATIVE", "0")
    assert_close(found, (model.surprisal(SENTENCES[::3]), model.next_token(SENTENCES[::3])), rtol=0, atol=1e-10)


@pytest.mark.parametrize("numbers", [[0, 3], [-1]])
def test_an_index_out_of_range_never_reaches_the_kernel(numbers):
    with pytest.raises(RuntimeError, match="out of range"):
        Places(np.array(numbers), 3)
