"""Probabilistic grammars: models whose likelihood is an inside pass, and whose counts are its gradient."""

import math
from abc import abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import torch
from jaxtyping import Float
from torch import Tensor, nn

from torchgram.chart.modes import plain_modes
from torchgram.chart.semirings import LOG, RESCALED, Semiring
from torchgram.corpus.sentence import Sentence, as_sentences
from torchgram.corpus.vocabulary import Vocabulary
from torchgram.errors import TorchgramError
from torchgram.models.archive import State
from torchgram.models.base import Model, warn_unparsed

#: Tensors by name, such as the log-probabilities or the expected counts of each kind of rule.
Tables = dict[str, Tensor]


@dataclass(frozen=True)
class Batch:
    """Sentences made ready for the inside pass. Each family of grammars adds what it needs."""

    #: Where each sentence stood in the list that was cut into batches.
    numbers: list[int]
    sentences: list[Sentence]
    #: Whether only trees that respect the sentences' brackets count.
    bracketed: bool


class Likelihood(NamedTuple):
    """A corpus's log-likelihood, over the sentences that have a parse."""

    nats: float
    tokens: int
    sentences: int

    @classmethod
    def of(cls, sentences: Sequence[Sentence], values: Float[Tensor, " sentences"]) -> Self:
        parsed = values.isfinite()
        tokens = sum(len(each) for each, flag in zip(sentences, parsed.tolist(), strict=True) if flag)
        return cls(float(values[parsed].sum()), tokens, int(parsed.sum()))

    @property
    def cross_entropy(self) -> float:
        """Bits per token."""
        return -self.nats / self.tokens / math.log(2) if self.tokens else math.inf


class Grammar(Model, nn.Module):
    """A subclass gives `log_probabilities`, `batches`, `inside`, `initialize` and `settings`."""

    @abstractmethod
    def log_probabilities(self) -> Tables:
        """The rules' log-probabilities, as a differentiable function of the parameters."""

    @abstractmethod
    def batches(self, sentences: Sequence[Sentence], bracketed: bool = True) -> Iterator[Batch]:
        """Cut prepared sentences into batches within `memory`. They do not depend on the parameters."""

    @abstractmethod
    def inside(self, tables: Tables, batch: Any, semiring: Semiring = RESCALED) -> Float[Tensor, " batch"]:
        """Each sentence's value in the semiring: by default, its log-probability."""

    @abstractmethod
    def initialize(self, seed: int) -> None:
        """Draw the parameters afresh, the same for a seed on every device."""

    @abstractmethod
    def settings(self) -> State:
        """The constructor's arguments after the vocabulary."""

    @property
    def device(self) -> torch.device:
        return next(self.parameters()).device

    @property
    def dtype(self) -> torch.dtype:
        return next(self.parameters()).dtype

    def state(self) -> State:
        return {"settings": self.settings(), "parameters": dict(self.state_dict())}

    @classmethod
    def from_state(cls, vocabulary: Vocabulary, state: State) -> Self:
        model = cls(vocabulary, **state["settings"])
        model.load_state_dict(state["parameters"], assign=True)
        return model

    def precisions(self, exact: bool = False) -> list[tuple[torch.dtype, Semiring]]:
        """Ways to run the inside pass, fastest first. A sentence has no parse only if the last finds none."""
        widest = self.dtype if self.device.type == "mps" else torch.float64
        dtypes = dict.fromkeys([widest] if exact else [self.dtype, widest])
        return [*((dtype, RESCALED) for dtype in dtypes), (widest, LOG)]

    def _measure(
        self, tables: Tables, batch: Batch, precisions: Sequence[tuple[torch.dtype, Semiring]], counts: Tables | None
    ) -> Float[Tensor, " batch"]:
        """Log-likelihoods in float64 on the CPU, adding to `counts`. What underflows is redone more exactly."""
        (dtype, semiring), *safer = precisions
        with torch.set_grad_enabled(counts is not None):
            inputs = {
                name: table.detach().to(dtype).requires_grad_(counts is not None) for name, table in tables.items()
            }
            computed = self.inside(inputs, batch, semiring)
            total = computed.sum()
        values = computed.detach().cpu().double()
        if counts is not None and values.isfinite().any():
            gradients = torch.autograd.grad(total, [*inputs.values()], materialize_grads=True)
            if safer and not all(gradient.sum().isfinite() for gradient in gradients):
                return self._measure(tables, batch, safer, counts)
            for name, gradient in zip(inputs, gradients, strict=True):
                counts[name] += gradient.cpu()
        if safer and (lost := (~values.isfinite()).nonzero()[:, 0].tolist()):
            for part in self.batches([batch.sentences[number] for number in lost], batch.bracketed):
                values[[lost[number] for number in part.numbers]] = self._measure(tables, part, safer, counts)
        return values

    def _measure_all(
        self, tables: Tables, batches: Iterable[Batch], counts: Tables | None, exact: bool = False
    ) -> Float[Tensor, " sentences"]:
        numbers, values = [], [torch.zeros(0, dtype=torch.float64)]
        for batch in batches:
            numbers += batch.numbers
            values.append(self._measure(tables, batch, self.precisions(exact), counts))
        return torch.cat(values)[torch.tensor(numbers, dtype=torch.long).argsort()]

    @plain_modes()
    @torch.no_grad()
    def log_likelihoods(self, batches: Iterable[Batch], exact: bool = False) -> Float[Tensor, " sentences"]:
        """Each sentence's log-probability, in the order that `batches` was given them."""
        return self._measure_all(self.log_probabilities(), batches, None, exact)

    def likelihood(self, sentences: Sequence[Sentence], bracketed: bool = True) -> Likelihood:
        return Likelihood.of(sentences, self.log_likelihoods(self.batches(sentences, bracketed)))

    def score(self, sentences: Iterable[Sentence]) -> list[float]:
        sentences = as_sentences(sentences)
        seen = self._seen(sentences)
        values = self.log_likelihoods(self.batches(list(seen.values()), bracketed=False), exact=True)
        return scores_in_order(sentences, dict(zip(seen, values.tolist(), strict=True)))


def scores_in_order(sentences: Sequence[Sentence], found: dict[int, float]) -> list[float]:
    """A score for each sentence, from those found by number, with a warning for any of -inf."""
    scores = [found.get(number, -math.inf) for number in range(len(sentences))]
    unparsed = [each for each, score in zip(sentences, scores, strict=True) if score == -math.inf]
    warn_unparsed(unparsed, len(sentences), "score -inf")
    return scores


class TableGrammar(Grammar):
    """A grammar with one parameter a rule, which EM can set. A subclass gives `normalize`."""

    def __init__(self, vocabulary: Vocabulary, scores: Tables) -> None:
        super().__init__(vocabulary)
        #: Unnormalised log-probabilities; -inf for a rule that is absent.
        self.scores = nn.ParameterDict(scores)

    @abstractmethod
    def normalize(self, scores: Tables) -> Tables:
        """Log-probabilities in proportion to exp(scores); NaN throughout a distribution that is all -inf."""

    def log_probabilities(self) -> Tables:
        return self.normalize(dict(self.scores))

    @torch.no_grad()
    def assign(self, scores: Tables) -> None:
        for name, table in scores.items():
            self.scores[name].copy_(table.to(self.dtype))

    @torch.no_grad()
    def expected_counts(self, batches: Iterable[Batch]) -> tuple[Tables, Float[Tensor, " sentences"]]:
        """The E-step: how often each rule is used, in float64 on the CPU, and each sentence's log-probability."""
        tables = self.log_probabilities()
        counts = {name: torch.zeros(table.shape, dtype=torch.float64) for name, table in tables.items()}
        return counts, self._measure_all(tables, batches, counts)

    @torch.no_grad()
    def reestimate(self, counts: Tables, smoothing: float = 0) -> None:
        """The M-step. Absent rules stay absent, and a distribution that was never used stays as it was."""
        old = self.log_probabilities()
        logs = {}
        for name, table in old.items():
            smoothed = (counts[name].clamp_min(0) + smoothing).log().to(table.dtype).to(table.device)
            logs[name] = smoothed.where(table > -math.inf, table)
        self.assign({name: table.where(~table.isnan(), old[name]) for name, table in self.normalize(logs).items()})


def check_size(rules: int, limit: int, cause: str) -> None:
    """Refuse a grammar that is too large before any of it is allocated."""
    if rules > limit:
        raise TorchgramError(
            f"{cause} makes a grammar of {rules:,} rules, over the limit of {limit:,}; "
            "make it smaller, or raise model.rule_limit if there is memory for 60 bytes a rule"
        )
