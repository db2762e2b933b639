"""Drawing an epoch's minibatches, and the gradient of one minibatch's likelihood."""

import random
from collections.abc import Sequence

import torch

from torchgram.chart.spans import admissible_work
from torchgram.corpus.sentence import Sentence
from torchgram.models.chart_model import ChartModel, Likelihood
from torchgram.trainers.processes import Processes


def draw_minibatches(sentences: Sequence[Sentence], size: int, generator: random.Random) -> list[list[Sentence]]:
    """In random order, each of sentences of like length: the chart takes a step for each width of the longest."""
    ordered = sorted(generator.sample(sentences, len(sentences)), key=len)
    minibatches = [ordered[start : start + size] for start in range(0, len(ordered), size)]
    generator.shuffle(minibatches)
    return minibatches


def _backpropagate(model: ChartModel, sentences: Sequence[Sentence], weight: float) -> list[float]:
    """Each sentence's log-probability. The parameters' gradient becomes `weight` times that of their sum."""
    model.zero_grad()
    tables = model.log_probabilities()
    found: dict[int, float] = {}
    for batch in model.batches(sentences):
        values = model.batch_likelihoods(tables, batch)
        found.update(zip(batch.numbers, values.tolist(), strict=True))
        if values.requires_grad:
            # The next batch needs the tables' graph, but not this batch's, which `del` frees.
            values.backward(torch.full_like(values, weight), retain_graph=len(found) < len(sentences))
        del values
    return [found[number] for number in range(len(sentences))]


def set_gradients(model: ChartModel, minibatch: Sequence[Sentence], team: Processes) -> Likelihood:
    """Give each parameter the gradient of the mean negative log-probability, over the whole team's minibatch.

    A sentence with no parse adds nothing.
    """
    mine = team.shard(minibatch, lambda sentence: sum(admissible_work(len(sentence), sentence.spans)))
    values = _backpropagate(model, mine, -1 / len(minibatch))
    gradients = []
    for parameter in model.parameters():
        if parameter.requires_grad:
            parameter.grad = torch.zeros_like(parameter) if parameter.grad is None else parameter.grad
            gradients.append(parameter.grad)
    if team.size > 1:
        joined = torch.cat([gradient.flatten() for gradient in gradients])
        team.add_up([joined])
        for gradient, total in zip(gradients, joined.split([gradient.numel() for gradient in gradients]), strict=True):
            gradient.copy_(total.view_as(gradient))
    return team.pool(Likelihood.of(list(map(len, mine)), torch.tensor(values, dtype=torch.float64)))
