"""Drawing an epoch's minibatches, and the gradient of one minibatch's likelihood."""

import math
import random
from collections.abc import Sequence

import torch
from torch import nn

from torchgram.chart.masks import admissible_work
from torchgram.chart.semirings import Semiring
from torchgram.corpus.sentence import Sentence
from torchgram.models.grammar import Grammar, Likelihood
from torchgram.trainers.team import Team


def draw_minibatches(sentences: Sequence[Sentence], size: int, generator: random.Random) -> list[list[Sentence]]:
    """In random order, each of sentences of like length: the chart takes a step for each width of the longest."""
    ordered = sorted(generator.sample(sentences, len(sentences)), key=len)
    minibatches = [ordered[start : start + size] for start in range(0, len(ordered), size)]
    generator.shuffle(minibatches)
    return minibatches


def _accumulate(
    model: Grammar, sentences: Sequence[Sentence], weight: float, dtype: torch.dtype, semiring: Semiring
) -> list[float]:
    """Each sentence's log-probability. `weight` times their gradient is added to the parameters'."""
    tables = {name: table.to(dtype) for name, table in model.log_probabilities().items()}
    found: dict[int, float] = {}
    for batch in model.batches(sentences):
        values = model.inside(tables, batch, semiring)
        found.update(zip(batch.numbers, values.tolist(), strict=True))
        if values.requires_grad:
            # The next batch needs the tables' graph, but not this batch's, which `del` frees.
            values.backward(torch.full_like(values, weight), retain_graph=len(found) < len(sentences))
        del values
    return [found[number] for number in range(len(sentences))]


def _backpropagate(
    model: Grammar, sentences: Sequence[Sentence], weight: float, precisions: Sequence[tuple[torch.dtype, Semiring]]
) -> list[float]:
    """`_accumulate` from zero gradients. What underflows or overflows is redone more exactly."""
    model.zero_grad()
    values = [-math.inf] * len(sentences)
    for precision in precisions:
        if lost := [number for number, value in enumerate(values) if value == -math.inf]:
            redone = _accumulate(model, [sentences[number] for number in lost], weight, *precision)
            for number, value in zip(lost, redone, strict=True):
                values[number] = value
    gradients = [each.grad for each in model.parameters() if each.grad is not None]
    # No precision mends parameters that have diverged, and those show in the values.
    if precisions[1:] and not any(map(math.isnan, values)) and not nn.utils.get_total_norm(gradients).isfinite():
        return _backpropagate(model, sentences, weight, precisions[1:])
    return values


def set_gradients(model: Grammar, minibatch: Sequence[Sentence], team: Team) -> Likelihood:
    """Give each parameter the gradient of the mean negative log-probability, over the whole team's minibatch.

    A sentence with no parse adds nothing.
    """
    mine = team.shard(minibatch, lambda each: sum(admissible_work(len(each), each.spans)))
    values = _backpropagate(model, mine, -1 / len(minibatch), model.precisions())
    gradients = []
    for parameter in model.parameters():
        if parameter.requires_grad:
            parameter.grad = torch.zeros_like(parameter) if parameter.grad is None else parameter.grad
            gradients.append(parameter.grad)
    if team.size > 1:
        joined = torch.cat([each.flatten() for each in gradients])
        team.add_up([joined])
        for gradient, total in zip(gradients, joined.split([each.numel() for each in gradients]), strict=True):
            gradient.copy_(total.view_as(gradient))
    return team.pool(Likelihood.of(mine, torch.tensor(values, dtype=torch.float64)))
