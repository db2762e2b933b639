"""The recipe for a parser on a pretrained encoder: `Gradient`, with a schedule that suits the treebank's size."""

import logging
import math
import random
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Annotated

from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR

from torchgram.evaluation.scores import has_tree
from torchgram.models.base import Model
from torchgram.models.treebank.encoder import NeuralParser
from torchgram.models.treebank.encoder.store import Encodings
from torchgram.settings import NonNegative, Positive, Range, checked
from torchgram.trainers.base import Step, Task, Trainer
from torchgram.trainers.gradient import Gradient

log = logging.getLogger(__name__)

#: A treebank of this many words gets this many epochs, and a smaller one more, by this power of its size.
_WORDS, _EPOCHS, _GROWTH = 70_000, 12, 0.42
_FEWEST_EPOCHS, _MOST_EPOCHS = 3, 60
#: A tuned encoder needs only this share of the epochs.
_TUNED_SHARE = 0.4
#: A trained parser learns from fewer words than it has seen at this share of the usual rates, for so many epochs.
_CORRECTING_RATE, _CORRECTING_EPOCHS = 0.05, 5
#: The words in an update. A small treebank gets fewer, so that an epoch has enough updates.
_BATCH_WORDS, _FEWEST_BATCH_WORDS, _FEWEST_UPDATES = 400, 100, 40
#: Fine-tuning has fewer epochs, so it needs more updates in each.
_FEWEST_TUNED_UPDATES = 160
#: The share of the updates in which the learning rate rises. It then falls to 0.
_WARM_UP = 0.06
#: Over a frozen encoder, the weight decay is this divided by the number of updates, and at most 1. So a weight
#: shrinks as much in a short training as in a long one.
_TOTAL_DECAY = 1000
#: More sentences than this are not needed to choose an epoch.
_MOST_HELD_OUT = 300


class RiseAndFall(LambdaLR):
    """The learning rate rises in a line to its highest, and then falls in a line to 0."""

    def __init__(self, optimizer: Optimizer, updates: int) -> None:
        rising = _WARM_UP * updates
        super().__init__(optimizer, lambda done: min(1, (done + 1) / rising, (updates - done) / (updates - rising)))


@checked
@dataclass(kw_only=True)
class Supervised(Trainer):
    """Trains a `NeuralParser` by AdamW, keeps the epoch that is best on development sentences, and calibrates on them.

    Args:
        epochs: Passes over the treebank. None suits its size.
        batch_size: Sentences in one update. None is about 400 words, or fewer for a small treebank.
        learning_rate: The highest rate of the layers above the encoder, or a mapping from "parser" and "encoder" to
            rates. None is 0.003. With `fine_tune` the encoder's is 0.0001, and a parser of phrases has 0.001.
        held_out: Without development sentences, this share of the treebank stands in for them, up to 300 sentences.

    Examples:
        >>> torchgram.Supervised(epochs=20).held_out
        0.05
    """

    models = (NeuralParser,)
    distributed = True

    epochs: Positive | None = None
    batch_size: Positive | None = None
    learning_rate: NonNegative | dict[str, NonNegative] | None = None
    held_out: Annotated[float, Range(0, 0.5)] = 0.05

    def check(self, model: Model, task: Task) -> None:
        super().check(model, task)
        assert isinstance(model, NeuralParser)
        model.check_training(task.train)
        Gradient(learning_rate=self.learning_rate).rates(model)

    def _hold_out(self, task: Task) -> Task:
        count = 0 if task.dev else min(_MOST_HELD_OUT, int(self.held_out * len(task.train)))
        if not count:
            return task
        log.info(
            "with no data.dev, %d of the %d training sentences are held out to choose the epoch", count, len(task.train)
        )
        chosen = set(random.Random(f"{task.seed} held out").sample(range(len(task.train)), count))
        train = [sentence for number, sentence in enumerate(task.train) if number not in chosen]
        return replace(task, train=train, dev=[task.train[number] for number in sorted(chosen)])

    def _gradient(self, model: NeuralParser, task: Task, correcting: bool) -> Gradient:
        words = sum(map(len, task.train))
        rates = self.learning_rate
        if correcting and rates is None:
            rates = {name: _CORRECTING_RATE * rate for name, (_, rate) in model.parameter_groups().items()}
        usual = min(_MOST_EPOCHS, _EPOCHS * (_WORDS / words) ** _GROWTH) * (_TUNED_SHARE if model.fine_tune else 1)
        epochs = self.epochs or (_CORRECTING_EPOCHS if correcting else max(_FEWEST_EPOCHS, round(usual)))
        fewest_updates = _FEWEST_TUNED_UPDATES if model.fine_tune else _FEWEST_UPDATES
        batch_words = min(_BATCH_WORDS, max(_FEWEST_BATCH_WORDS, words / fewest_updates))
        batch_size = self.batch_size or max(1, round(batch_words * len(task.train) / words))
        updates = epochs * math.ceil(len(task.train) / batch_size)
        # The score of parses against partial trees would count their right phrases as wrong.
        whole = model.completeness == 1 and task.dev and all(map(has_tree, task.dev))
        decay = {} if model.fine_tune or correcting else {"weight_decay": min(1, _TOTAL_DECAY / updates)}
        return Gradient(
            epochs=epochs,
            batch_size=batch_size,
            optimizer="AdamW",
            learning_rate=rates,
            optimizer_options={"betas": (0.9, 0.98), **decay},
            scheduler=f"{__name__}.{RiseAndFall.__name__}",
            scheduler_options={"updates": updates},
            scheduler_every="update",
            clip=5.0,
            patience=None,
            select="score" if whole else "loss",
        )

    def steps(self, model: NeuralParser, task: Task) -> Iterator[Step]:
        # A few corrections must not undo what a whole treebank taught, nor calibrate in its place.
        correcting = sum(map(len, task.train)) < model.treebank_tokens
        task = task if correcting else self._hold_out(task)
        try:
            # In one fixed order, so that a resumed run rounds the encodings as the first did.
            model.keep_encodings([*task.train, *task.dev])
            yield from self._gradient(model, task, correcting).steps(model, task)
            if task.dev:
                model.calibrate(task.dev)
        finally:
            model.encodings = Encodings()
