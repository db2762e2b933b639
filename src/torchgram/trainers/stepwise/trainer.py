"""Stepwise EM for a mixture's members: re-estimate after every minibatch, from a running average of the counts."""

import logging
import math
import random
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Annotated, NamedTuple

import torch

from torchgram.models.base import Model
from torchgram.models.differentiable import Likelihood
from torchgram.models.mixtures.low_rank import LowRankMember, LowRankMixture
from torchgram.settings import Positive, Range, checked
from torchgram.threads import run_jobs
from torchgram.trainers.base import Record, Step, Task, Trainer
from torchgram.trainers.processes import Processes
from torchgram.trainers.shard import Shard
from torchgram.trainers.stepwise.position import Position
from torchgram.trainers.stepwise.schedule import Schedule, minibatches

log = logging.getLogger(__name__)


class _Lessons(NamedTuple):
    """One grammar's minibatches, and its development sentences."""

    shards: list[Shard]
    dev: Shard


def _count_workers(task: Task) -> int:
    threads = torch.zeros(task.team.size)
    threads[task.team.rank] = torch.get_num_threads() if task.device == "cpu" else 1
    task.team.add_up([threads])
    return int(threads.min()) * task.team.size


class _Training:
    """The iterations of all a mixture's grammars, which are numbered through its stages."""

    def __init__(self, settings: "Stepwise", model: LowRankMixture, task: Task) -> None:
        self.settings, self.task = settings, task
        self.train, self.dev = model.learnable(task.train), model.learnable(task.dev)
        if len(self.train) < len(task.train):
            log.warning("%d training sentences have no tree and are left out", len(task.train) - len(self.train))
        self.grammars: list[LowRankMember] = [grammar for stage in model.stages() for grammar in stage]
        self.stages = [number for number, stage in enumerate(model.stages()) for _ in stage]
        self.schedule = Schedule.of(settings.iterations, len(self.train))
        self.planned = [math.ceil(self.schedule.iterations * grammar.effort) for grammar in self.grammars]
        self.position = Position.resumed(task.state, len(self.grammars), self.schedule.iterations)
        if task.state is None and (share := model.remembered_share(task.train)):
            # The scores of such a model are the logs of its counts.
            self.position.remembered = {
                str(number): {
                    name: share * table.detach().cpu().double().exp() for name, table in grammar.scores.items()
                }
                for number, grammar in enumerate(self.grammars)
            }
        # Making a batch costs as much as several updates on it, so each is made by the first grammar that can use it.
        batchings = [grammar.batching for grammar in self.grammars]
        self.sources = [batchings.index(batching) for batching in batchings]
        self.lessons: dict[int, _Lessons] = {}

    def advance(self, workers: int) -> None:
        """Give one more iteration to as many grammars of the present stage as there are workers."""
        position, team = self.position, self.task.team
        unfinished = [number for number, done in enumerate(position.done) if done < self.planned[number]]
        active = [number for number in unfinished if self.stages[number] == self.stages[unfinished[0]]][:workers]
        still_needed = {self.sources[number] for number in unfinished}
        self.lessons = {source: lessons for source, lessons in self.lessons.items() if source in still_needed}
        position.running = {str(number): position.running.get(str(number), {}) for number in unfinished}

        mine = active[team.rank :: team.size]
        found = dict(zip(mine, run_jobs([partial(self._iterate, number) for number in mine]), strict=True))
        for number in active:
            train_entropy, dev_entropy = self._share(number, found.get(number))
            position.done[number] += 1
            values: Record = {"restart": number + 1, "iteration": position.done[number], "cross_entropy": train_entropy}
            # Programs read "restart" in the history. For people, a grammar is a member or a first pass.
            stage = self.stages[number]
            values["member" if stage == self.stages[-1] else "first_pass"] = number + 1 - self.stages.index(stage)
            position.waiting.append(values | ({"dev_cross_entropy": dev_entropy} if self.dev else {}))
            if position.done[number] == self.planned[number]:
                del position.running[str(number)]

    def _lessons(self, number: int) -> _Lessons:
        """The grammar's lessons, with the minibatches in the order of its next iteration."""
        grammar, source, alone = self.grammars[number], self.sources[number], Processes()
        generator = random.Random(f"{self.task.seed} {source}")
        batches = minibatches(self.train, generator, self.schedule.updates)
        if source not in self.lessons:
            # The minibatches of a small corpus may all be the same.
            distinct = {tuple(map(id, batch)): batch for batch in batches}
            made = {key: Shard(grammar, batch, alone) for key, batch in distinct.items()}
            shards = [made[tuple(map(id, batch))] for batch in batches]
            self.lessons[source] = _Lessons(shards, Shard(grammar, self.dev, alone))
        shards, held_out = self.lessons[source]
        if source != number:
            generator = random.Random(f"{self.task.seed} {number}")
        # The earlier iterations' orders are drawn again, so that resuming needs no random state.
        orders = [generator.sample(shards, len(shards)) for _ in range(self.position.done[number] + 1)]
        return _Lessons(orders[-1], held_out)

    def _iterate(self, number: int) -> list[float]:
        """One iteration of a grammar. Gives its cross-entropies on the training and the development sentences.

        Each minibatch's likelihood is taken before the update that it leads to.
        """
        grammar, running, likelihoods = self.grammars[number], self.position.running[str(number)], []
        shards, held_out = self._lessons(number)
        weights = self.schedule.weights(self.settings.step_size, self.position.done[number], self.planned[number])
        for shard, weight in zip(shards, weights, strict=True):
            counts, likelihood, _ = shard.expected_counts(grammar)
            for name, table in counts.items():
                table.mul_(len(self.train) / len(shard.sentences))
                running[name] = running.get(name, table).lerp(table, weight)
            self._reestimate(number)
            likelihoods.append(likelihood)
        return [
            Likelihood.total(likelihoods).cross_entropy,
            held_out.likelihood(grammar).cross_entropy if self.dev else 0,
        ]

    def _reestimate(self, number: int) -> None:
        counts = self.position.running[str(number)]
        if remembered := self.position.remembered.get(str(number)):
            counts = {name: table + remembered[name] for name, table in counts.items()}
        self.grammars[number].reestimate(counts, self.settings.smoothing)

    def _share(self, number: int, found: list[float] | None) -> list[float]:
        """Give every process the counts, the parameters and the cross-entropies from the one that `found` them."""
        grammar, running = self.grammars[number], self.position.running[str(number)]
        entropies = torch.tensor(found or [0, 0], dtype=torch.float64)
        if not found:
            running |= {name: torch.zeros(table.shape, dtype=torch.float64) for name, table in grammar.scores.items()}
        self.task.team.add_up([entropies, *(running[name] for name in sorted(running))])
        if not found:
            self._reestimate(number)
        return entropies.tolist()


@checked
@dataclass(kw_only=True)
class Stepwise(Trainer):
    """Stepwise EM (Liang and Klein 2009): re-estimate after every minibatch, from a running average of the counts.

    Members train side by side, one on each thread of each process. A step is one iteration of one member.

    Args:
        iterations: Passes over the corpus for each member. The step size falls in the last third of them.
            None is 10 passes, or fewer for a large corpus, with the step size falling only in the last.
        step_size: The weight of a minibatch in the running counts.
        smoothing: Added to every count.

    Examples:
        >>> train = torchgram.read("palindrome:train")[:20]
        >>> model = torchgram.Ensemble(torchgram.Vocabulary.build(train), 2, rank=4, members=2)
        >>> len(torchgram.Stepwise(iterations=1).fit(model, train))
        2
    """

    models = (LowRankMixture,)
    distributed = True

    #: Passes over the corpus for each member.
    iterations: Positive | None = 6
    #: The weight of a minibatch in the running counts. At the end it falls, to settle them.
    step_size: Annotated[float, Range(0.01, 1)] = 0.7
    #: Added to every count. Without it, a rule that one minibatch lacks could never come back.
    smoothing: Annotated[float, Range(1e-6)] = 0.005

    def check(self, model: Model, task: Task) -> None:
        super().check(model, task)
        assert isinstance(model, LowRankMixture)
        model.check_training(task.train)

    def steps(self, model: LowRankMixture, task: Task) -> Iterator[Step]:
        training, workers = _Training(self, model, task), _count_workers(task)
        position = training.position
        while position.waiting or position.done != training.planned:
            if not position.waiting:
                training.advance(workers)
            values = position.waiting.pop(0)
            progress = (sum(position.done) - len(position.waiting)) / sum(training.planned)
            yield Step(values, progress, lambda: dict(vars(position)), save=progress == 1)
