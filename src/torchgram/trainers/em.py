"""Expectation-maximisation: inside-outside re-estimation, within whatever brackets the corpus has."""

import logging
import math
import random
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Literal

from torchgram.corpus.sentence import has_phrases
from torchgram.errors import TorchgramError
from torchgram.models.base import Model, warn_unparsed
from torchgram.models.grammars.chart_model import ChartModel, Tables
from torchgram.models.grammars.table_grammar import TableGrammar
from torchgram.models.io.archive import State
from torchgram.settings import Count, NonNegative, Positive, checked
from torchgram.trainers.base import Finding, Record, Step, Task, Trainer
from torchgram.trainers.shard import Shard
from torchgram.trainers.variational import Dirichlet, lower_bound, takes_prior
from torchgram.trainers.workers import Job, count_workers, running, sharing_memory, waiting_steps, without_waiting

log = logging.getLogger(__name__)


def restart_seed(seed: int, restart: int) -> int:
    """Unrelated for different seeds, so that the runs of a sweep share no start."""
    return random.Random(f"{seed} {restart}").getrandbits(63)


@dataclass
class _Position:
    """How far the run is: all that resuming needs beside the model."""

    restart: int = 0
    iteration: int = 0
    previous: float = math.inf
    converged: bool = False
    #: For each finished restart: its iterations, its sentences without a parse, and its cross-entropy.
    results: list[list[float]] = field(default_factory=list)
    best: Tables = field(default_factory=dict)
    #: Under a prior, the last expected counts, which give the posterior.
    counts: Tables = field(default_factory=dict)


@checked
@dataclass(kw_only=True)
class EM(Trainer):
    """Inside-outside re-estimation (Baker 1979), within any brackets that the corpus has (Pereira and Schabes 1992).

    Restart 1 starts from the model as given, and the others from random probabilities. On Linux they run side by side.

    Args:
        iterations: The most iterations in one restart.
        tolerance: A restart stops when an iteration gains fewer bits per token than this.
        restarts: How many starts to try. The likeliest result is kept.
        select: Whose likelihood chooses among restarts.
        smoothing: Added to the expected count of every rule.
        prior: Above 0, Variational Bayes (Kurihara and Sato 2006) with this parameter of a Dirichlet prior on every
            rule. Below 1 it favours few rules. The model becomes the posterior's mean.
        raw_every: How often to record the cross-entropy of the text without its brackets too.

    Examples:
        >>> train = torchgram.read("palindrome:train")[:20]
        >>> model = torchgram.SCFG(torchgram.Vocabulary.build(train), 4)
        >>> history = torchgram.EM(iterations=5).fit(model, train)
        >>> history[-1]["cross_entropy"] < history[0]["cross_entropy"]
        True
    """

    models = (ChartModel,)
    distributed = True

    iterations: Count = 100
    #: Stop when an iteration gains fewer bits per token than this. 0 runs every iteration.
    tolerance: NonNegative = 1e-5
    restarts: Positive = 1
    #: Whose likelihood chooses among restarts. "auto" is "dev" where there is a development set.
    select: Literal["auto", "train", "dev"] = "auto"
    #: Added to the expected count of every rule.
    smoothing: NonNegative = 0.0
    #: The parameter of a symmetric Dirichlet prior, for Variational Bayes. 0 is plain EM.
    prior: NonNegative = 0.0
    #: Also record the cross-entropy of the text without its brackets, every so many iterations.
    raw_every: Count = 0

    def extendable(self) -> tuple[str, ...]:
        return ("iterations", "restarts") if self.restarts == 1 else ("restarts",)

    @classmethod
    def can_train(cls, model: type[Model]) -> bool:
        return super().can_train(model) and issubclass(model, ChartModel) and model.reestimable

    def check(self, model: Model, task: Task) -> None:
        super().check(model, task)
        if not self.can_train(type(model)):
            raise TorchgramError(f"EM cannot train a {model.kind} model; use trainer=gradient")
        if self.select == "dev" and not task.dev:
            raise TorchgramError("trainer.select=dev needs development sentences; set data.dev")
        if self.prior and self.smoothing:
            raise TorchgramError("trainer.prior smooths the grammar already; set trainer.smoothing=0")
        if self.prior and not takes_prior(model):
            raise TorchgramError(f"trainer.prior is for written grammars, scfg and dmv, not for a {model.kind} model")
        if self.prior and not 1e-6 <= self.prior <= 1e6:
            raise TorchgramError(f"trainer.prior must be 0, or from 1e-6 to 1e6, not {self.prior:g}")

    def steps(self, model: ChartModel, task: Task) -> Iterator[Step]:
        workers = count_workers(model, task, self.restarts)
        with sharing_memory([model], workers):
            train = Shard(model, task.train, task.team)
            # A run on raw text must not choose its restart by gold trees, even if the development file has them.
            dev = Shard(model, task.dev, task.team, has_phrases(task.train)) if task.dev else None
            raw = Shard(model, task.train, task.team, bracketed=False) if self.raw_every else None
        judge, judged = (dev, task.dev) if dev and self.select != "train" else (train, task.train)
        yield from waiting_steps(task.state or {})
        start = _Position(**without_waiting(task.state or {}))
        # The results of the restarts come together here, wherever each was run.
        at = _Position(results=start.results, best=start.best)

        def climb(restart: int) -> Iterator[Step]:
            if restart != start.restart:
                model.initialize(restart_seed(task.seed, restart))
            position = replace(start, results=[], best={}) if restart == start.restart else _Position(restart)
            return self._climb(model, task, position, train, {"dev": dev, "raw": raw})

        def state(step: Step) -> State:
            assert step.state
            return step.state() | {"results": at.results, "best": at.best}

        restarts = range(start.restart, self.restarts)
        with running([Job(model, partial(climb, restart)) for restart in restarts], workers) as climbs:
            for restart, steps in zip(restarts, climbs, strict=True):
                iterations = start.iteration if restart == start.restart else 0
                for step in steps:
                    iterations = step.values["iteration"]
                    yield replace(step, state=partial(state, step))
                if self.restarts == 1:
                    return
                likelihood = judge.likelihood(model)
                # A grammar must not win by failing on the sentences that it finds hard.
                result = [len(judged) - likelihood.sentences, likelihood.cross_entropy]
                if all(result < earlier[1:] for earlier in at.results):
                    at.best = model.snapshot()
                at.results = [*at.results, [iterations, *result]]
        model.assign(at.best)
        rows = [[number, *result] for number, result in enumerate(at.results, 1)]
        chosen = min(rows, key=lambda row: row[2:])
        split = "development" if judge is dev else "training"
        log.info("kept restart %d of %d, with a %s cross-entropy of %.4f bits", chosen[0], len(rows), split, chosen[3])
        task.findings.append(Finding("Restarts", ["restart", "iterations", "unparsed", f"{split} cross-entropy"], rows))

    def _weights(self, model: ChartModel, at: _Position) -> Tables | None:
        """The log-weights of a variational E-step. The first has no posterior yet, and takes the grammar's own."""
        if not self.prior:
            return None
        assert isinstance(model, TableGrammar)
        return Dirichlet(model, self.prior, at.counts).log_weights() if at.counts else model.counting_tables()

    def _climb(
        self, model: ChartModel, task: Task, at: _Position, train: Shard, watched: dict[str, Shard | None]
    ) -> Iterator[Step]:
        """One restart. A step's cross-entropies are those of the grammar that the step began with."""
        while at.iteration < self.iterations and not at.converged:
            weights = self._weights(model, at)
            with model.counting_under(weights):
                counts, likelihood, unparsed = train.expected_counts(model)
            if not likelihood.sentences:
                raise TorchgramError(
                    "the starting grammar parses no training sentence; do its terminals match the data's?"
                )
            if unparsed:
                # EM never revives a rule, so they need not be tried again.
                if not at.restart:
                    warn_unparsed(unparsed, len(train.sentences), "are left out of training")
                train = train.without(model, unparsed)
            values: Record = {"restart": at.restart + 1, "iteration": at.iteration + 1}
            values["cross_entropy"] = objective = likelihood.cross_entropy
            if weights:
                assert isinstance(model, TableGrammar)
                nats = lower_bound(model, self.prior, weights, counts, likelihood.nats)
                objective, at.counts = likelihood._replace(nats=nats).cross_entropy, counts
                # The weights are no probabilities, so the grammar's own cross-entropy takes another pass.
                values["cross_entropy"], values["bound"] = train.likelihood(model).cross_entropy, -objective
            if likelihood.sentences < len(task.train):
                values["unparsed"] = len(task.train) - likelihood.sentences
            for name, shard in watched.items():
                if shard and (name == "dev" or at.iteration % self.raw_every == 0):
                    values[f"{name}_cross_entropy"] = shard.likelihood(model).cross_entropy
            model.reestimate(counts, self.prior or self.smoothing)
            at.converged = abs(at.previous - objective) < self.tolerance
            at.previous, at.iteration = objective, at.iteration + 1
            last = at.converged or at.iteration == self.iterations
            progress = (at.restart + (1 if last else at.iteration / self.iterations)) / self.restarts
            yield Step(values, progress, lambda: dict(vars(at)), save=progress == 1)
