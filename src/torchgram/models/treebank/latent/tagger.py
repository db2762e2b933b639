"""A small tagger that sees a word's neighbours, which a context-free grammar does not. It is a logistic regression.

It makes different mistakes from the grammars, so the parser adds its log-probabilities to their tag scores.
"""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import repeat
from typing import Self

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.nn.functional import cross_entropy, embedding_bag

from torchgram.chart.modes import recording
from torchgram.models.io.archive import State, stored_tensor
from torchgram.models.treebank.latent.forms import Form

#: A feature is one property of the word at some distance. A number is the length of a prefix, or if negative a suffix.
_TEMPLATES: list[tuple[int, str | int]] = [
    *((distance, "letters") for distance in (-2, -1, 0, 1, 2)),
    *((distance, kind) for distance in (-1, 0, 1) for kind in ("shape", -1, -3)),
    *((0, length) for length in (-4, -2, 1, 2, 3)),
]
_DISTANCES = np.array([distance for distance, _ in _TEMPLATES])
#: What stands beyond a sentence's ends.
_EDGE = [Form("", False)] * 2
#: The limit on the number of weights. The commonest features are kept, if they were seen at least twice.
_WEIGHTS = 4_000_000
#: For Adagrad: its passes, the tokens in an update, its rate, and the share of the features that an update ignores.
_EPOCHS, _BATCH, _RATE, _DROPOUT = 4, 512, 0.3, 0.2
#: A small treebank gets smaller batches, so that a pass has this many updates.
_FEWEST_UPDATES = 50


def _features(forms: Sequence[Form]) -> list[list[str]]:
    """For each template, what each word contributes to it."""
    letters = [form.letters for form in forms]
    values: dict[str | int, list[str]] = {"letters": letters, "shape": [form.shape for form in forms]}
    for length in {kind for _, kind in _TEMPLATES if isinstance(kind, int)}:
        affix = slice(length) if length > 0 else slice(length, None)
        values[length] = [word[affix] for word in letters]
    return [list(map(f"{template} ".__add__, values[kind])) for template, (_, kind) in enumerate(_TEMPLATES)]


def _windows(sentences: Sequence[Sequence[Form]]) -> tuple[list[list[str]], Int[np.ndarray, "tokens templates"]]:
    """The `_features` of the distinct words, and for each token the word that each template looks at."""
    numbers, words, tokens = {_EDGE[0]: 0}, [0] * len(_EDGE), list[int]()
    for forms in sentences:
        tokens += range(len(words), len(words) + len(forms))
        words += [numbers.setdefault(form, len(numbers)) for form in (*forms, *_EDGE)]
    places = np.array(tokens, dtype=np.int32)[:, None] + _DISTANCES
    return _features(list(numbers)), np.array(words, dtype=np.int32)[places]


@dataclass(frozen=True, eq=False)
class Tagger:
    """Row 0 of the weights is for any other feature, and is 0. So with no features, all tags are equally likely."""

    features: list[str] = field(default_factory=list)
    weights: Float[Tensor, "1+features tags"] = field(default_factory=lambda: torch.zeros(1, 1, device="cpu"))

    @classmethod
    @recording
    def trained(cls, sentences: Sequence[Sequence[Form]], tags: Sequence[int], tag_count: int, seed: int) -> Self:
        """`tags` has the number of each token's tag, or -1 where it is missing."""
        by_template, words = _windows(sentences)
        answers, counts = np.array(tags), Counter[str]()
        words, answers = words[answers >= 0], answers[answers >= 0]
        for template, column in enumerate(words.T):
            for word, count in zip(*(array.tolist() for array in np.unique(column, return_counts=True)), strict=True):
                counts[by_template[template][word]] += count
        features = [feature for feature, count in counts.most_common(_WEIGHTS // tag_count) if count > 1]
        tagger = cls(features, torch.zeros(1 + len(features), tag_count, dtype=torch.float32))
        if features:
            tagger._fit(
                tagger._rows(by_template, words), torch.from_numpy(answers), torch.Generator().manual_seed(seed)
            )
        return tagger

    def _fit(
        self, rows: Int[Tensor, "tokens templates"], tags: Int[Tensor, " tokens"], generator: torch.Generator
    ) -> None:
        """Each update touches only the rows that its tokens have."""
        squares = torch.full_like(self.weights, 0.01)
        size = min(_BATCH, math.ceil(len(tags) / _FEWEST_UPDATES))
        for _ in range(_EPOCHS):
            for tokens in torch.randperm(len(tags), generator=generator).split(size):
                batch = rows[tokens]
                kept = (torch.rand(batch.shape, generator=generator) > _DROPOUT) & (batch > 0)
                used, places = batch.unique(return_inverse=True)
                used_weights = self.weights.index_select(0, used).requires_grad_()
                scores = embedding_bag(
                    places, used_weights, mode="sum", per_sample_weights=kept.to(used_weights) / (1 - _DROPOUT)
                )
                (gradient,) = torch.autograd.grad(cross_entropy(scores, tags[tokens], reduction="sum"), used_weights)
                steps = gradient / squares.index_add_(0, used, gradient**2).index_select(0, used).sqrt()
                self.weights.index_add_(0, used, -_RATE * steps)

    @cached_property
    def _numbers(self) -> dict[str, int]:
        return dict(zip(self.features, range(1, 1 + len(self.features)), strict=True))

    def _rows(self, by_template: list[list[str]], words: np.ndarray) -> Int[Tensor, "tokens templates"]:
        table = np.array([list(map(self._numbers.get, features, repeat(0))) for features in by_template])
        return torch.from_numpy(table[np.arange(len(_TEMPLATES)), words])

    def log_probabilities(self, sentences: Sequence[Sequence[Form]]) -> Float[np.ndarray, "tokens tags"]:
        return embedding_bag(self._rows(*_windows(sentences)), self.weights, mode="sum").log_softmax(1).numpy()

    def state(self) -> State:
        return {"features": self.features, "weights": self.weights}

    @classmethod
    def from_state(cls, state: State) -> Self:
        return cls(state["features"], stored_tensor(state["weights"], float, 1 + len(state["features"]), None))
