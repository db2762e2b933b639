"""What every trainer is: a generator of steps that change a model in place."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

from torchgram.corpus.sentence import Sentence, as_sentences
from torchgram.errors import TorchgramError
from torchgram.evaluation.scores import Convention
from torchgram.models.archive import State
from torchgram.models.base import Model
from torchgram.trainers.team import Team

Record = dict[str, Any]


@dataclass(frozen=True)
class Finding:
    """A table for the run's report and `metrics.json`."""

    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[str | float | None]]
    #: Also draw the other columns against the first.
    plot: bool = False


@dataclass(frozen=True)
class Task:
    """What a trainer is given. The sentences are prepared: they have only the tokens that the model sees."""

    train: Sequence[Sentence]
    dev: Sequence[Sentence] = ()
    #: Test sentences. A trainer may report scores on them, and must never choose anything by them.
    monitor: Sequence[Sentence] = ()
    seed: int = 0
    #: How to compute any scores that the trainer reports.
    convention: Convention = "papers"
    #: Where tensor work belongs, for a model that has no parameters to say so.
    device: str = "cpu"
    #: What `Step.state` gave, when a run resumes. The model is then as it was at that step.
    state: State | None = None
    team: Team = field(default_factory=Team)
    #: The trainer adds its tables here when it finishes.
    findings: list[Finding] = field(default_factory=list)


@dataclass(frozen=True)
class Step:
    #: JSON values for one line of the history. Scores are named like `test_non_crossing`.
    values: Record
    #: The share of the work that is done, where the trainer knows.
    progress: float | None = None
    #: Gives all that the trainer needs, beside the model, to go on from here. It is called, if at all,
    #: before the next step begins.
    state: Callable[[], State] | None = None
    #: Asks for a checkpoint now, as at the end of a run that may later be extended.
    save: bool = False


class Trainer(ABC):
    """A subclass takes its settings as keyword arguments, names the `models` it trains, and gives `steps`."""

    models: ClassVar[tuple[type[Model], ...]] = (Model,)
    #: Whether `steps` divides its work among `task.team`.
    distributed: ClassVar[bool] = False

    @abstractmethod
    def steps(self, model: Any, task: Task) -> Iterator[Step]:
        """Train the model in place. When the steps run out, it is the finished model."""

    def extendable(self) -> tuple[str, ...]:
        """The settings that may be raised on resuming, because the run so far would have been the same."""
        return ()

    def check(self, model: Model, task: Task) -> None:
        """Refuse what cannot work, before any work starts."""
        if not isinstance(model, self.models):
            raise TorchgramError(f"{type(self).__name__} cannot train a {model.kind} model")
        if not task.train:
            raise TorchgramError("there are no sentences to train on")
        if task.team.size > 1 and not self.distributed:
            raise TorchgramError(
                f"{type(self).__name__} cannot be distributed; run it as one process, without torchrun"
            )

    def prime(self, model: Model, task: Task) -> None:
        model.prime(task.train)

    def records(self, model: Model, task: Task, done: int = 0) -> Iterator[tuple[Step, Record]]:
        """Each step with its line of history. The time that the caller spends between steps is not counted."""
        started = time.perf_counter()
        if task.state is None:
            self.prime(model, task)
        for number, step in enumerate(self.steps(model, task), done + 1):
            yield step, {"step": number, "seconds": time.perf_counter() - started, **step.values}
            started = time.perf_counter()

    def fit(
        self, model: Model, train: Iterable[Sentence], dev: Iterable[Sentence] = (), *, seed: int = 0
    ) -> list[Record]:
        """Train the model in place, and return the history."""
        prepare = model.vocabulary.prepare
        task = Task(prepare(as_sentences(train)), prepare(as_sentences(dev)), seed=seed)
        self.check(model, task)
        return [record for _, record in self.records(model, task)]
