"""The raw-text recipe: train the chunker, and then each student on the teachers' soft brackets."""

import logging
import random
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain

from torchgram.errors import TorchgramError
from torchgram.models.io.archive import State
from torchgram.models.teaching.taught import TaughtParser
from torchgram.settings import NonNegative, Positive, checked
from torchgram.trainers.base import Step, Task, Trainer
from torchgram.trainers.chunking import Chunking
from torchgram.trainers.gradient import Gradient
from torchgram.trainers.workers import Job, count_workers, running, sharing_memory, waiting_steps

log = logging.getLogger(__name__)

#: Adam's usual momentum of 0.9 finds worse grammars (Kim, Dyer and Rush 2019).
_BETAS = (0.75, 0.999)
#: About how much of the work is the chunker's.
_CHUNKER_SHARE = 0.03
#: With 1,000 WSJ sentences the students added about a point of F1 to the chunker's, however many epochs they had.
_FEW_SENTENCES = 2000


def _state(stage: int, step: Step) -> State:
    assert step.state
    return {"stage": stage, "within": step.state()}


@checked
@dataclass(kw_only=True)
class Teaching(Trainer):
    """Trains a `TaughtParser`: its chunker by `Chunking`, and then its students by `Gradient`, on Linux side by side.

    It reads only the words of the training sentences, and any soft brackets that they already have.

    Args:
        iterations: The chunker's passes over the text.
        epochs: Each student's passes.
        max_length: The students learn from sentences of up to this many words. The chunker learns from all.
        batch_size: Sentences in one update.
        learning_rate: Adam's.

    Examples:
        >>> text = [torchgram.Sentence(f"the {noun} saw a {noun} .".split()) for noun in ("cat", "dog", "fox")]
        >>> model = torchgram.TaughtParser(torchgram.Vocabulary.build(text), students=2, hidden=8)
        >>> [record.get("student") for record in torchgram.Teaching(iterations=1, epochs=1).fit(model, text)]
        [None, 1, 2]
    """

    models = (TaughtParser,)
    distributed = True

    iterations: Positive = 50
    epochs: Positive = 2
    max_length: Positive = 25
    batch_size: Positive = 16
    learning_rate: NonNegative = 0.003

    def steps(self, model: TaughtParser, task: Task) -> Iterator[Step]:
        """Stage 0 is the chunker's, and the others are the students'."""
        first, within = (task.state["stage"], task.state["within"]) if task.state else (0, None)
        if len(task.train) < _FEW_SENTENCES:
            log.warning(
                "%d sentences are few for learning from raw text, so expect rough phrases, and symbols that mean "
                "little; the scores in the manual come from over 10,000",
                len(task.train),
            )
        if not first:
            for step in Chunking(iterations=self.iterations).steps(model.chunker, replace(task, state=within)):
                values = {"iteration": step.values["iteration"], "chunker_cross_entropy": step.values["cross_entropy"]}
                yield Step(values, _CHUNKER_SHARE * (step.progress or 0), partial(_state, 0, step), step.save)
        students = model.students()
        lessons = students[0].vocabulary.prepare(model.lessons(task.train))
        short = [lesson for lesson in lessons if len(lesson) <= self.max_length]
        if not short:
            raise TorchgramError(f"every sentence has more words than trainer.max_length={self.max_length}")
        log.info("the students learn from the %d sentences of up to %d words", len(short), self.max_length)
        descent = Gradient(
            epochs=self.epochs,
            batch_size=self.batch_size,
            learning_rate=self.learning_rate,
            optimizer_options={"betas": _BETAS},
        )

        def study(stage: int) -> Iterator[Step]:
            seed = random.Random(f"{task.seed} student {stage}").getrandbits(63)
            student_task = replace(task, train=short, dev=(), seed=seed, state=within if stage == first else None)
            for step in descent.steps(students[stage - 1], student_task):
                left = (len(students) - stage + 1 - (step.progress or 0)) / len(students)
                values = {"student": stage, **step.values}
                yield Step(values, 1 - (1 - _CHUNKER_SHARE) * left, partial(_state, stage, step), step.save)

        yield from waiting_steps(task.state or {})
        workers = count_workers(students[0], task, len(students))
        jobs = [Job(students[stage - 1], partial(study, stage)) for stage in range(max(first, 1), len(students) + 1)]
        with sharing_memory(students, workers), running(jobs, workers) as studies:
            yield from chain.from_iterable(studies)
