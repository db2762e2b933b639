"""Minibatch gradient descent on the loss of any model that gives one."""

import logging
import math
import random
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import torch

from torchgram.corpus.sentence import Sentence
from torchgram.errors import TorchgramError
from torchgram.evaluation.scores import has_tree
from torchgram.models.base import Model
from torchgram.models.differentiable import DifferentiableModel, Likelihood
from torchgram.models.io.archive import State
from torchgram.settings import Count, NonNegative, Positive, checked
from torchgram.trainers.base import Finding, Record, Step, Task, Trainer
from torchgram.trainers.gradient.descent import Descent
from torchgram.trainers.gradient.minibatch import draw_minibatches, set_gradients
from torchgram.trainers.gradient.selection import Criterion, Judge, shortfall

log = logging.getLogger(__name__)


@dataclass
class _Position:
    """How far the run is. With the optimiser's state, it is all that resuming needs beside the model.

    There is no random state: what is random is drawn from the seed and the number of the epoch or update.
    """

    updates: int = 0
    #: The minibatches of this epoch that are done, and the fields of their `Likelihood`.
    minibatches: int = 0
    totals: list[Any] = field(default_factory=lambda: [0.0, 0, 0])
    #: For each finished epoch, its `cross_entropy` and `unparsed`, and whatever the `Judge` measured.
    epochs: list[Record] = field(default_factory=list)
    best: dict[str, torch.Tensor] = field(default_factory=dict)

    def best_epoch(self) -> int:
        results = list(map(shortfall, self.epochs))
        return 1 + results.index(min(results))

    def losses(self) -> list[float]:
        return [
            epoch["dev_cross_entropy" if "dev_cross_entropy" in epoch else "cross_entropy"] for epoch in self.epochs
        ]


def _epoch_table(epochs: Sequence[Record]) -> Finding:
    headings = {"cross_entropy": "cross-entropy", "dev_cross_entropy": "development cross-entropy"}
    if name := epochs[0].get("score_name"):
        headings["dev_score"] = f"development {name}"
    rows = [[number, *(epoch[key] for key in headings)] for number, epoch in enumerate(epochs, 1)]
    return Finding("Epochs", ["epoch", *headings.values()], rows)


@checked
@dataclass(kw_only=True)
class Gradient(Trainer):
    """Minibatch gradient descent on the loss of any `DifferentiableModel`.

    A grammar's loss is its negative log-likelihood, within any brackets that the corpus has.
    With development sentences, the result is the model after the epoch that did best on them.

    Args:
        epochs: The most passes over the corpus.
        batch_size: Sentences in one update.
        optimizer: A class in `torch.optim`, or an import path. `optimizer_options` are its arguments.
        learning_rate: That of the model's main group of parameters, or a mapping from groups to rates. None is the
            model's usual: 0.1 for a grammar with one parameter a rule, and 0.002 for a network.
        scheduler: A class in `torch.optim.lr_scheduler`. `scheduler_options` are its arguments, and `scheduler_every`
            says when it steps.
        clip: The largest norm of the gradient.
        start_length: The longest sentences of the first epoch. Each epoch adds `length_step` to it.
        select: What judges an epoch on the development sentences: their "loss", or the "score" of their parses.
        patience: Training stops after this many epochs without a better development result.
        record_every: Updates in one line of the history.

    Examples:
        >>> train = torchgram.read("palindrome:train")[:20]
        >>> model = torchgram.SCFG(torchgram.Vocabulary.build(train), 4)
        >>> torchgram.Gradient(epochs=1, batch_size=10).fit(model, train)[-1]["updates"]
        2
    """

    models = (DifferentiableModel,)
    distributed = True

    epochs: Count = 10
    #: Sentences in one update, over all processes together.
    batch_size: Positive = 8
    #: A class in `torch.optim`, or an import path.
    optimizer: str = "Adam"
    learning_rate: NonNegative | dict[str, NonNegative] | None = None
    optimizer_options: dict[str, Any] = field(default_factory=dict)
    #: A class in `torch.optim.lr_scheduler`, or an import path.
    scheduler: str | None = None
    scheduler_options: dict[str, Any] = field(default_factory=dict)
    scheduler_every: Literal["epoch", "update"] = "epoch"
    #: The largest norm of the gradient.
    clip: NonNegative | None = 3.0
    #: The first epoch has the sentences of up to `start_length` tokens, and each adds `length_step` to that.
    start_length: Positive | None = None
    length_step: Count = 1
    #: Stop after this many epochs without a better development result, once the length has stopped growing.
    patience: Positive | None = 3
    #: Updates in one step: one line of the history, and one chance of a checkpoint.
    record_every: Positive = 100
    #: The score is labelled attachment or labelled F1 where the model has labels, and otherwise F1.
    select: Criterion = "loss"

    def extendable(self) -> tuple[str, ...]:
        return ("epochs",)

    def check(self, model: Model, task: Task) -> None:
        super().check(model, task)
        assert isinstance(model, DifferentiableModel)
        if self.start_length and self.start_length < (shortest := min(map(len, task.train))):
            raise TorchgramError(f"trainer.start_length={self.start_length}, but the shortest sentence has {shortest}")
        if self.select == "score" and not any(map(has_tree, task.dev)):
            raise TorchgramError("trainer.select=score needs development sentences with trees; set data.dev")
        if self.clip == 0:
            raise TorchgramError("trainer.clip=0 would leave no gradient; trainer.clip=null turns clipping off")
        if "lr" in self.optimizer_options:
            raise TorchgramError("set trainer.learning_rate, not lr in trainer.optimizer_options")
        if self.scheduler_options and not self.scheduler:
            raise TorchgramError("trainer.scheduler_options is set, but trainer.scheduler is not")
        if self._descent(model).watches_loss and self.scheduler_every == "update":
            raise TorchgramError(f"trainer.scheduler={self.scheduler} needs trainer.scheduler_every=epoch")

    def rates(self, model: DifferentiableModel) -> list[tuple[list[torch.nn.Parameter], float]]:
        """The model's groups of parameters, each with the learning rate that was set or else its usual one."""
        groups, chosen = model.parameter_groups(), self.learning_rate
        if not isinstance(chosen, Mapping):
            chosen = {} if chosen is None else {next(iter(groups)): chosen}
        if unknown := [name for name in chosen if name not in groups]:
            raise TorchgramError(
                f"trainer.learning_rate names the group {unknown[0]!r}; the model's are: {', '.join(groups)}"
            )
        return [(parameters, chosen.get(name, usual)) for name, (parameters, usual) in groups.items()]

    def _descent(self, model: DifferentiableModel) -> Descent:
        descent = Descent(self.rates(model), self.optimizer, self.optimizer_options, self.clip)
        if self.scheduler:
            descent.add_scheduler(self.scheduler, self.scheduler_options)
        return descent

    def _admitted(self, task: Task, epoch: int) -> list[Sentence]:
        """The sentences of an epoch, counting from 0."""
        longest = self.start_length + epoch * self.length_step if self.start_length else math.inf
        return [sentence for sentence in task.train if len(sentence) <= longest]

    def _finished(self, task: Task, at: _Position) -> bool:
        done = len(at.epochs)
        if done >= self.epochs or not (done and task.dev and self.patience):
            return done >= self.epochs
        growing = self.length_step and len(self._admitted(task, done - 1)) < len(task.train)
        return not growing and done - at.best_epoch() >= self.patience

    def steps(self, model: DifferentiableModel, task: Task) -> Iterator[Step]:
        descent = self._descent(model)
        dev = Judge(model, task, self.select) if task.dev else None
        at = _Position(**task.state["position"]) if task.state else _Position()
        if task.state:
            losses = at.losses() if self.scheduler_every == "epoch" else [math.nan] * at.updates
            descent.restore(task.state["optimizer"], losses)
        if self.epochs and (unused := len(task.train) - len(self._admitted(task, self.epochs - 1))):
            log.info("%d training sentences are too long for every epoch (trainer.start_length)", unused)

        def state() -> State:
            return {"position": dict(vars(at)), "optimizer": descent.state()}

        model.eval()
        while not self._finished(task, at):
            for values, progress in self._epoch(model, task, at, descent, dev):
                last = not at.minibatches and self._finished(task, at)
                yield Step(values, 1 if last else progress, state, save=last)
        model.zero_grad()
        if at.best:
            model.load_state_dict(at.best)
            log.info("kept epoch %d of %d, the best on the development sentences", at.best_epoch(), len(at.epochs))
            task.findings.append(_epoch_table(at.epochs))

    def _epoch(
        self, model: DifferentiableModel, task: Task, at: _Position, descent: Descent, dev: Judge | None
    ) -> Iterator[tuple[Record, float]]:
        """The rest of an epoch. A step's cross-entropy is that of its minibatches, each before its update."""
        epoch = len(at.epochs)
        sentences = self._admitted(task, epoch)
        minibatches = draw_minibatches(sentences, self.batch_size, random.Random(f"{task.seed} epoch {epoch}"))
        for start in range(at.minibatches, len(minibatches), self.record_every):
            chosen, rate = minibatches[start : start + self.record_every], descent.learning_rate
            likelihood = Likelihood.total([self._update(model, task, at, descent, minibatch) for minibatch in chosen])
            at.minibatches, at.totals = start + len(chosen), list(Likelihood.total([at.totals, likelihood]))
            values: Record = {"epoch": epoch + 1, "updates": at.updates, "cross_entropy": likelihood.cross_entropy}
            if unparsed := sum(map(len, chosen)) - likelihood.sentences:
                values["unparsed"] = unparsed
            progress = (epoch + at.minibatches / len(minibatches)) / self.epochs
            if at.minibatches == len(minibatches):
                self._close_epoch(model, task, at, len(sentences), dev)
                if dev:
                    values["dev_cross_entropy"] = at.losses()[-1]
                if name := at.epochs[-1].get("score_name"):
                    values[f"dev_{name}"] = at.epochs[-1]["dev_score"]
                if self.scheduler_every == "epoch":
                    descent.advance_schedule(at.losses()[-1])
            yield values | {"learning_rate": rate}, progress

    def _update(
        self, model: DifferentiableModel, task: Task, at: _Position, descent: Descent, minibatch: Sequence[Sentence]
    ) -> Likelihood:
        seed, likelihoods = random.Random(f"{task.seed} update {at.updates}").getrandbits(63), []

        def loss() -> float:
            # Seeding every kind of device takes a millisecond.
            (torch.default_generator.manual_seed if model.device.type == "cpu" else torch.manual_seed)(seed)
            likelihoods.append(set_gradients(model, minibatch, task.team))
            return -likelihoods[-1].nats / len(minibatch)

        with torch.random.fork_rng([model.device] if model.device.type == "cuda" else []):
            model.train()
            try:
                descent.update(loss)
            finally:
                model.eval()
        at.updates += 1
        if self.scheduler_every == "update":
            descent.advance_schedule()
        return likelihoods[0]

    def _close_epoch(
        self, model: DifferentiableModel, task: Task, at: _Position, sentences: int, dev: Judge | None
    ) -> None:
        likelihood = Likelihood(*at.totals)
        if not likelihood.sentences:
            raise TorchgramError("the grammar parses no training sentence; do its terminals match the data's?")
        result: Record = {"cross_entropy": likelihood.cross_entropy, "unparsed": sentences - likelihood.sentences}
        if result["unparsed"] > max((epoch["unparsed"] for epoch in at.epochs), default=0):
            log.warning("%d of %d sentences have no parse and teach nothing", result["unparsed"], sentences)
        at.epochs.append(result)
        at.minibatches, at.totals = 0, _Position().totals
        if dev:
            result |= dev.measure()
            if at.best_epoch() == len(at.epochs):
                at.best = {name: tensor.detach().clone() for name, tensor in model.state_dict().items()}
