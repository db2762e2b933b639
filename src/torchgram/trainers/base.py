"""What every trainer is: a generator of steps that change a model in place."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

from torchgram.chart.modes import recording
from torchgram.corpus.sentence import Sentence, as_sentences
from torchgram.errors import TorchgramError
from torchgram.evaluation.scores import Convention
from torchgram.models.base import Model
from torchgram.models.io.archive import State
from torchgram.trainers.processes import Processes

Record = dict[str, Any]


@dataclass(frozen=True)
class Finding:
    """A table for the run's report and `metrics.json`.

    Args:
        title: The table's heading.
        columns: The name of each column.
        rows: The cells, as text or numbers.
        plot: Whether to draw the other columns against the first.

    Examples:
        >>> torchgram.Finding("Rules by length", ["length", "rules"], [[2, 10], [3, 25]], plot=True).rows[1]
        [3, 25]
    """

    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[str | float | None]]
    #: Also draw the other columns against the first.
    plot: bool = False


@dataclass(frozen=True)
class Task:
    """What a trainer is given. The sentences are prepared: they have only the tokens that the model sees.

    Args:
        train: The training sentences.
        dev: The sentences to make choices by.
        seed: Fixes all that the trainer does at random.
        state: What `Step.state` gave, when a run resumes.
        findings: The trainer adds its tables to this list.

    Examples:
        >>> train = torchgram.read("palindrome:train")[:20]
        >>> model = torchgram.SCFG(torchgram.Vocabulary.build(train), 4)
        >>> step = next(torchgram.EM().steps(model, torchgram.Task(train)))
        >>> step.values["iteration"]
        1
    """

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
    team: Processes = field(default_factory=Processes)
    #: The trainer adds its tables here when it finishes.
    findings: list[Finding] = field(default_factory=list)


@dataclass(frozen=True)
class Step:
    #: JSON values for one line of the history. Scores are named like `test_non_crossing`.
    """What a trainer yields each time that the model is in a state to be saved.

    Args:
        values: JSON values for one line of the history.
        progress: The share of the work that is done.
        state: A function that gives what the trainer needs to go on from here.
        save: Whether to write a checkpoint now.

    Examples:
        >>> torchgram.Step({"loss": 1.5}, 0.5, lambda: {"done": 10}).state()
        {'done': 10}
    """

    values: Record
    #: The share of the work that is done, where the trainer knows.
    progress: float | None = None
    #: Gives all that the trainer needs, beside the model, to go on from here. It is called, if at all,
    #: before the next step begins.
    state: Callable[[], State] | None = None
    #: Asks for a checkpoint now, as at the end of a run that may later be extended.
    save: bool = False


class Trainer(ABC):
    """The base of all trainers: a generator of steps that change a model in place. `fit` runs them all.

    A subclass takes its settings as keyword arguments, names the `models` it trains, and gives `steps`.

    Examples:
        >>> train = torchgram.read("palindrome:train")[:20]
        >>> model = torchgram.SCFG(torchgram.Vocabulary.build(train), 4)
        >>> class Restart(torchgram.Trainer):
        ...     def steps(self, model, task):
        ...         model.initialize(task.seed)
        ...         yield torchgram.Step({"seed": task.seed})
        >>> Restart().fit(model, train, seed=7)[0]["seed"]
        7
    """

    models: ClassVar[tuple[type[Model], ...]] = (Model,)
    #: Whether `steps` divides its work among `task.team`.
    distributed: ClassVar[bool] = False

    @abstractmethod
    def steps(self, model: Any, task: Task) -> Iterator[Step]:
        """Train the model in place. When the steps run out, it is the finished model."""

    def extendable(self) -> tuple[str, ...]:
        """The settings that may be raised on resuming, because the run so far would have been the same."""
        return ()

    @classmethod
    def can_train(cls, model: type[Model]) -> bool:
        """Whether it trains models of this class. A trainer that takes only some of its `models` overrides this."""
        return issubclass(model, cls.models)

    def check(self, model: Model, task: Task) -> None:
        """Refuse what cannot work, before any work starts."""
        if not isinstance(model, self.models):
            raise TorchgramError(f"{type(self).__name__} cannot train a {model.kind} model")
        if not task.train:
            raise TorchgramError("there are no sentences to train on")
        if not any(any(model.vocabulary.encode(sentence)) for sentence in task.train):
            raise TorchgramError(
                "the model knows none of the training tokens; was its vocabulary built from other text?"
            )
        model.check_soft_brackets(task.train)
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

    @recording
    def fit(
        self, model: Model, train: Iterable[Sentence], dev: Iterable[Sentence] = (), *, seed: int = 0
    ) -> list[Record]:
        """Train the model in place, and return the history."""
        prepare = model.vocabulary.prepare
        task = Task(prepare(as_sentences(train)), prepare(as_sentences(dev)), seed=seed)
        for sentences in (task.train, task.dev):
            model.vocabulary.unknown_tokens(sentences)  # It refuses text of the wrong kind.
        self.check(model, task)
        return [record for _, record in self.records(model, task)]
