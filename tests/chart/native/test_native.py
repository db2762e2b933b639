"""Each build of the compiled kernel equals the recursion in PyTorch, and refuses what would make it stray."""

import math
import os
import random
import signal
import threading
import time

import numpy as np
import pytest
import torch
from chart.lowered import inside
from enumeration import random_brackets
from torch.testing import assert_close

import torchgram
from torchgram.chart.cky.dense.preterminals import PreterminalRules
from torchgram.chart.cky.dense.rules import DenseRules
from torchgram.chart.cky.inside import read_chart
from torchgram.chart.cky.low_rank.rules import LowRankRules
from torchgram.chart.cky.plan import make_plan
from torchgram.chart.cky.rules import GrammarScores
from torchgram.chart.native import library, passes
from torchgram.chart.native.calls import address, run_in_threads
from torchgram.chart.native.planning import CheckedPlan
from torchgram.chart.native.variants import VARIANTS
from torchgram.chart.semirings import MAX, RESCALED
from torchgram.chart.spans import bracket_mask, tensor_mask

#: The kinds of rule, with the numbers of parents, preterminals and terms. None is a multiple of a vector's width.
KINDS = {
    "dense": (3, 0, 0),
    "wide dense": (19, 0, 0),
    "mixed": (5, 14, 0),
    "by sentence": (3, 0, 0),
    "preterminals": (18, 5, 0),
    "preterminals by sentence": (3, 7, 0),
    "low rank": (35, 19, 70),
    "independent": (18, 3, 18),
    "typed": (43, 21, 90),
    "typed, with over 64 panels": (21, 9, 1100),
    "typed and independent": (43, 21, 43),
}


def use(variant, monkeypatch):
    monkeypatch.setenv("TORCHGRAM_NATIVE", variant)
    if variant == "portable" and os.environ.get("TORCHGRAM_REQUIRE_NATIVE"):
        assert library.kernel().library, library.kernel().reason
    if library.kernel().name != variant:
        pytest.skip(f"the {variant} build is missing, or this processor cannot run it")


@pytest.fixture(params=VARIANTS)
def variant(request, monkeypatch):
    use(request.param, monkeypatch)


@pytest.fixture
def built(monkeypatch):
    use("portable", monkeypatch)


@pytest.fixture
def three_threads(monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    monkeypatch.setattr(passes, "_THREAD_WORK", 1)


def random_mask(seed, lengths):
    brackets = [random_brackets(length, random.Random(seed)) for length in lengths]
    table = torch.rand(len(lengths), max(lengths) + 1, max(lengths) + 1) < 0.8
    return [None, bracket_mask(lengths, brackets), tensor_mask(table)][seed % 3]


class Case:
    """By seed: a mask or none; shared spans, or span scores in one column or in all; zeros and denormals."""

    def __init__(self, kind, seed, dtype, lengths=(1, 9, 2, 6, 3, 11, 4)):
        self.kind, (self.parents, preterminals, rank) = kind, KINDS[kind]
        symbols, groups = self.parents + preterminals, len(lengths) if "by sentence" in kind else 1
        tokens = np.random.default_rng(seed).integers(2, size=sum(lengths)) if seed == 0 and groups == 1 else None
        self.plan = make_plan(lengths, random_mask(seed, lengths), tokens=tokens, by_sentence=groups > 1, threads=3)

        def table(*shape):
            scores, chance = torch.randn(shape, dtype=dtype), torch.rand(shape)
            denormal = math.log(torch.finfo(dtype).tiny) - 3
            return scores.masked_fill(chance < 0.1, denormal).masked_fill(chance < 0.05, -math.inf) if seed else scores

        self.rules = (
            [table(groups, self.parents, symbols, symbols)] if not rank else [table(rank, symbols) for _ in "lr"]
        )
        self.leaves, self.root = table(len(self.plan.leaves), symbols), torch.randn(groups, symbols, dtype=dtype)
        self.span_scores = torch.randn(self.plan.size, 1 if seed == 1 else symbols, dtype=dtype) * 4 if seed else None
        if kind == "low rank":
            # Whole blocks are missing, which the kernel skips.
            self.rules.append(table(self.parents, rank))
            self.rules[2][:16, 32:] = self.rules[2][16:32, :16] = self.rules[0][48:, :16] = -math.inf
            self.leaves[::2, -16:] = self.leaves[1::4, -19:-3] = -math.inf
            if seed == 2:
                self.span_scores[::2, :16] = self.span_scores[::3, 16:32] = -math.inf
        if "typed" in kind:
            self.keep_to_types(table, rank)
        self.inputs = [
            tensor for tensor in (self.leaves, self.root, self.span_scores, *self.rules) if tensor is not None
        ]
        for tensor in self.inputs:
            tensor.requires_grad_()

    def keep_to_types(self, table, rank):
        """As in the parser: each of five types has its own parents and terms, and a span admits one or two types."""

        def types(count):
            return torch.arange(count) * 5 // count

        if "independent" not in self.kind:
            self.rules.append(
                table(self.parents, rank).masked_fill(types(self.parents)[:, None] != types(rank), -math.inf)
            )
        if self.span_scores is not None and self.span_scores.shape[1] > 1:
            symbols = torch.cat([types(self.parents), types(KINDS[self.kind][1])])
            admitted = (torch.randint(5, (self.plan.size, 2, 1)) == symbols).any(1)
            self.span_scores.masked_fill_(~admitted, -math.inf)

    def scores(self):
        if KINDS[self.kind][2]:
            left, right, *parent = self.rules
            return GrammarScores(self.leaves, LowRankRules(*parent or [None], left, right), self.root)
        return GrammarScores(
            self.leaves, (PreterminalRules if "preterminals" in self.kind else DenseRules)(*self.rules), self.root
        )

    def answers(self, semiring, higher_order):
        value = inside(semiring, self.scores(), self.plan, self.span_scores, higher_order=higher_order)
        weights = torch.linspace(1, 2, len(value), dtype=value.dtype)
        return value, torch.autograd.grad((value * weights).sum(), self.inputs, materialize_grads=True)


def assert_equals_reference(case, semiring, tolerance):
    found, expected = case.answers(semiring, False), case.answers(semiring, True)
    assert "checked" in vars(case.plan), "the kernel did not run"
    assert expected[0].isfinite().sum() > 1
    assert_close(found, expected, rtol=tolerance, atol=tolerance)


@pytest.mark.usefixtures("variant", "three_threads")
@pytest.mark.parametrize("kind", KINDS)
def test_values_and_gradients_equal_the_reference(kind):
    for seed in range(3):
        assert_equals_reference(Case(kind, seed, torch.float64), RESCALED, 1e-11)
        assert_equals_reference(Case(kind, seed, torch.float32), RESCALED, 1e-4)
    if not KINDS[kind][2]:
        # Span scores by symbol leave no ties among the best trees.
        assert_equals_reference(Case(kind, 2, torch.float64), MAX, 1e-11)
        assert_equals_reference(Case(kind, 3, torch.float32), MAX, 1e-5)


@pytest.mark.usefixtures("built")
@pytest.mark.parametrize("kind", ["dense", "preterminals", "low rank", "typed"])
def test_levels_of_several_blocks_and_every_row_of_the_chart(kind):
    case = Case(kind, 3, torch.float64, lengths=(5,) * 60)
    assert_equals_reference(case, RESCALED, 1e-10)

    def row_totals(higher_order):
        cells, *_ = read_chart(RESCALED, case.scores(), case.plan, None, torch.arange(case.plan.size), higher_order)
        totals = RESCALED.lower(RESCALED.total(cells))
        return totals, torch.autograd.grad(totals.sum(), [case.leaves, *case.rules])

    assert_close(row_totals(False), row_totals(True))


@pytest.mark.usefixtures("variant")
def test_a_trained_grammar_counts_and_parses_as_in_pytorch(monkeypatch):
    train = torchgram.read("palindrome:train")[:40]
    model = torchgram.SCFG(torchgram.Vocabulary.build(train), 7)
    torchgram.EM(iterations=50, tolerance=0).fit(model, train)
    assert (model.fixed_tables()["binary"] < -87).any()

    def answers():
        return model.expected_counts(model.batches(train, bracketed=False)), [
            model.parse(train, way) for way in model.decoders
        ]

    counts, parses = answers()
    monkeypatch.setenv("TORCHGRAM_NATIVE", "0")
    expected_counts, expected_parses = answers()
    assert_close(counts, expected_counts, rtol=1e-4, atol=1e-6)
    assert parses == expected_parses


@pytest.mark.usefixtures("built", "three_threads")
def test_threads_give_the_same_bits_every_time_and_leave_denormals_alone():
    case = Case("wide dense", 0, torch.float32)
    assert_close(case.answers(RESCALED, False), case.answers(RESCALED, False), rtol=0, atol=0)
    assert np.float32(1e-38) / np.float32(100) > 0


@pytest.mark.usefixtures("built")
@pytest.mark.parametrize("seed", range(6))
def test_the_two_planners_list_the_same_triples(seed, monkeypatch):
    lengths = [random.Random(seed + number).randint(1, 9) for number in range(12)]
    mask, tokens = random_mask(seed, lengths), np.random.default_rng(seed).integers(2, size=sum(lengths))

    def listed():
        triples = make_plan(lengths, mask, tokens=tokens if seed < 3 else None).triples
        names = [None, *(tokens[triples.leaves] if seed < 3 else triples.leaves).tolist()]
        for first, last in zip(triples.first_split[len(names) :], triples.first_split[len(names) + 1 :], strict=False):
            names.append(
                hash(tuple((names[triples.left[split]], names[triples.right[split]]) for split in range(first, last)))
            )
        return sorted(zip(names[1:], triples.heights[1:].tolist(), strict=True)), [
            names[root] for root in triples.roots
        ]

    found = listed()
    monkeypatch.setenv("TORCHGRAM_NATIVE", "0")
    assert found == listed()


@pytest.mark.usefixtures("built")
@pytest.mark.parametrize("name", ["left", "right", "first_split", "first_span", "first_level", "first_leaf", "rows"])
@pytest.mark.parametrize("value", [-1, 10**6])
def test_an_index_out_of_range_is_refused(name, value):
    plan = make_plan([4, 5], threads=2)
    (plan.rows if name == "rows" else getattr(plan.triples, name))[-1] = value
    with pytest.raises(RuntimeError, match="out of range"):
        _ = plan.checked


@pytest.mark.usefixtures("built")
def test_a_child_in_another_group_is_refused():
    plan = make_plan([4, 5], threads=2)
    plan.triples.left[-1] = 1
    with pytest.raises(RuntimeError, match="out of range"):
        CheckedPlan(library.kernel().library, plan.triples, plan.rows, plan.size, plan.longest)


@pytest.mark.usefixtures("built")
def test_a_wrong_array_is_refused():
    for array in (torch.zeros(3, 2), torch.zeros(3, 2).T, torch.zeros(2, 3).double(), torch.zeros(2, 3, device="meta")):
        with pytest.raises(RuntimeError, match="contiguous CPU array"):
            address(array, torch.float32, 2, 3)


@pytest.mark.usefixtures("built")
def test_ctrl_c_stops_a_long_pass(monkeypatch, request):
    # A shell's background jobs start with SIGINT ignored.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, previous))
    charts, run = [], passes.KernelChart.run

    def watched(chart, *arguments):
        charts.append(chart)
        chart.exponents[-1] = math.nan
        threading.Timer(0.05, os.kill, (os.getpid(), signal.SIGINT)).start()
        run(chart, *arguments)
        time.sleep(60)

    monkeypatch.setattr(passes.KernelChart, "run", watched)
    scores = GrammarScores(torch.zeros(300, 96), DenseRules(torch.zeros(1, 96, 96, 96)), torch.zeros(1, 96))
    with pytest.raises(KeyboardInterrupt):
        inside(RESCALED, scores, make_plan([300]))
    assert charts[0].exponents[-1].isnan(), "the whole sentence was reached"


def test_a_thread_without_memory_is_reported():
    with pytest.raises(MemoryError):
        run_in_threads([lambda _: True, lambda _: False], long=False)


@pytest.mark.parametrize(("fault", "reason"), [("digest", "other sources"), ("find_spec", "not compiled")])
def test_a_missing_or_stale_build_falls_back_with_its_reason(built, fault, reason, monkeypatch):
    monkeypatch.setattr(library, fault, lambda *_: None)
    chosen = library._choose.__wrapped__("")
    assert (chosen.name, chosen.library) == ("pytorch", None)
    assert reason in chosen.reason


def test_a_wrong_setting_is_refused(monkeypatch):
    monkeypatch.setenv("TORCHGRAM_NATIVE", "yes")
    with pytest.raises(torchgram.TorchgramError, match="TORCHGRAM_NATIVE must be"):
        library.kernel()
