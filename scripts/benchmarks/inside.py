"""One whole EM step of the SCFG, beside torch-struct's E-step."""

import copy
from collections.abc import Iterator, Sequence

import torch

from benchmarks import Row, _peers, in_turn
from benchmarks._steps import em_step_timer
from torchgram import EM, SCFG, SCFGDistribution, Sentence, Vocabulary


def _ratio(workload: str, ours: float, theirs: float, size: int) -> Row:
    measured = f"{1000 * ours:.0f} ms, {theirs / ours:.0f}× torch-struct ({theirs:.1f} s, batches of {size})"
    return Row(f"EM step: {workload}", measured)


def _check_brackets(model: SCFG, sentences: Sequence[Sentence]) -> None:
    """torch-struct takes no brackets, so check against the unmasked chart with a penalty on crossing spans."""
    tables, ours = model.log_probabilities(), model.log_likelihoods(model.batches(sentences))
    root = torch.full((model.nonterminals,), -torch.inf).index_fill(0, torch.tensor(0), 0)
    for sentence, value in list(zip(sentences, ours.tolist(), strict=True))[::10]:
        penalty = torch.zeros(1, len(sentence) + 1, len(sentence) + 1)
        for start, end in sentence.spans:
            penalty[0, :start, start + 1 : end] = penalty[0, start + 1 : end, end + 1 :] = -torch.inf
        leaves = tables["emission"].T[model.vocabulary.encode(sentence)][None]
        reference = SCFGDistribution(leaves, tables["binary"], root, span_scores=penalty).log_partition
        torch.testing.assert_close(value, reference.item(), rtol=1e-4, atol=0)


def _against_torch_struct(name: str, train: list[Sentence], symbols: int, bracketed: bool = False) -> Iterator[Row]:
    model = SCFG(Vocabulary.build(train), symbols)
    timers = [em_step_timer(model, train, bracketed=False)]
    if bracketed:
        timers.append(em_step_timer(model, train))
    values, theirs, size, seconds = _peers.race(_peers.e_step, model, train, *timers)
    ours = model.log_likelihoods(model.batches(train, bracketed=False))
    torch.testing.assert_close(ours.tolist(), values, rtol=1e-4, atol=0)
    workload = f"{name}, {symbols} nonterminals"
    yield _ratio(f"raw {workload}", seconds[0], theirs, size)
    if bracketed:
        _check_brackets(model, train)
        yield _ratio(f"bracketed {workload}, against torch-struct on the raw text", seconds[1], theirs, size)


def _peaked(train: list[Sentence]) -> Iterator[Row]:
    random = SCFG(Vocabulary.build(train), 30)
    trained = copy.deepcopy(random)
    EM(iterations=100, tolerance=0).fit(trained, train)
    tiny = float((trained.log_probabilities()["binary"] < -87).float().mean())
    for text, bracketed in (("raw", False), ("bracketed", True)):
        peaked, dense = in_turn(*(em_step_timer(grammar, train, bracketed) for grammar in (trained, random)), rounds=15)
        ratio = peaked / dense
        workload = f"EM step: {text} WSJ-15, a trained grammar ({tiny:.0%} of its rules zero or denormal)"
        yield Row(workload, f"{ratio:.2f}× the time of a random one")


def rows() -> Iterator[Row]:
    short, long = _peers.wsj("train", 15), _peers.wsj("train", 40)[:200]
    yield from _peaked(short)
    yield from _against_torch_struct("WSJ-15", short, 15)
    yield from _against_torch_struct("WSJ-15", short, 30, bracketed=True)
    yield from _against_torch_struct("WSJ-40, first 200", long, 30)
