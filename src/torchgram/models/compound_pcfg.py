"""The compound PCFG of Kim, Dyer and Rush (2019): a random vector gives each sentence a grammar of its own."""

import logging
import random
from collections.abc import Iterable, Sequence
from dataclasses import replace

import torch
from jaxtyping import Float
from torch import Tensor, nn
from torch.nn.utils.rnn import pack_sequence, pad_packed_sequence

from torchgram.chart.inside import Scores, inside
from torchgram.chart.preterminals import PreterminalRules
from torchgram.chart.semirings import RESCALED, Semiring
from torchgram.corpus.sentence import Sentence
from torchgram.corpus.vocabulary import Vocabulary
from torchgram.models.archive import State
from torchgram.models.context_free import SpanBatch
from torchgram.models.grammar import Tables
from torchgram.models.neural_pcfg import FullRankGrammar
from torchgram.models.sampling import draw_sentences
from torchgram.settings import Positive, checked

log = logging.getLogger(__name__)

Vectors = Float[Tensor, "batch latent"]


@checked
class CompoundPCFG(FullRankGrammar):
    """The vector has a standard normal prior, and an LSTM proposes its posterior from the sentence.

    A sentence's "log-probability" is a one-sample estimate of the evidence lower bound. Parsing uses the grammar
    at the posterior's mean, and `export` the one at the prior's.
    """

    kind = "compound_pcfg"
    by_sentence = True

    def __init__(
        self,
        vocabulary: Vocabulary,
        nonterminals: Positive = 30,
        *,
        preterminals: Positive = 60,
        hidden: Positive = 128,
        latent: Positive = 32,
        encoder: Positive = 128,
        seed: int = 0,
        rule_limit: Positive = 50_000_000,
    ) -> None:
        super().__init__(vocabulary, nonterminals, preterminals, hidden, rule_limit, latent)
        self.latent = latent
        self.pair_shift = nn.Linear(latent, self.pair_layer.out_features, bias=False)
        self.word_embeddings = nn.Embedding(len(vocabulary), encoder)
        self.encoder = nn.LSTM(encoder, encoder, bidirectional=True)
        self.posterior_layer = nn.Linear(2 * encoder, 2 * latent)
        self.initialize(seed)
        self.eval()

    def settings(self) -> State:
        return super().settings() | {"latent": self.latent, "encoder": self.encoder.hidden_size}

    def grammars(self, vectors: Vectors) -> Tables:
        """The tables of each vector's grammar, along a first axis."""

        def joined(embeddings: Float[Tensor, "symbols hidden"]) -> Float[Tensor, "batch symbols inputs"]:
            return torch.cat(
                [embeddings.expand(len(vectors), -1, -1), vectors[:, None].expand(-1, len(embeddings), -1)], 2
            )

        # One layer over the joined inputs, in two halves so that neither is computed more than once.
        pairs = self.pair_layer(self.nonterminal_embeddings) + self.pair_shift(vectors)[:, None]
        return {
            "root": self.root_network(joined(self.root_embedding))[:, 0],
            "emission": self.word_network(joined(self.preterminal_embeddings)),
            "binary": self.normalize_pairs(pairs),
        }

    def _grammar(self, vector: Float[Tensor, " latent"]) -> Tables:
        return {name: table[0] for name, table in self.grammars(vector[None]).items()}

    def log_probabilities(self) -> Tables:
        """The grammar at the prior's mean. The inside pass takes only its dtype."""
        return self._grammar(self.root_embedding.new_zeros(self.latent))

    def posterior(self, batch: SpanBatch) -> tuple[Vectors, Vectors]:
        """The mean and log-variance of each sentence's vector."""
        words = self.word_embeddings(batch.terminals).split([len(each) for each in batch.sentences])
        # cuDNN has no backward pass in evaluation mode. Without dropout, the two modes compute the same.
        states, _ = self.encoder.train()(pack_sequence(list(words), enforce_sorted=False))
        mean, log_variance = self.posterior_layer(pad_packed_sequence(states, padding_value=-1)[0].amax(0)).chunk(2, 1)
        return mean, log_variance

    def _normal(self, generator: random.Random) -> list[float]:
        return [generator.gauss() for _ in range(self.latent)]

    def _noise(self, sentences: Sequence[Sentence]) -> Vectors:
        """Seeded by the sentence, so that it does not depend on the batch or on the process that has it.

        In training it also depends on torch's seed, which the trainer sets anew for every update.
        """
        seed = torch.initial_seed() if self.training else 0
        generators = (random.Random(f"{seed} {self.vocabulary.encode(each)}") for each in sentences)
        return self.root_embedding.new_tensor([self._normal(each) for each in generators])

    def _scores(self, vectors: Vectors, batch: SpanBatch, dtype: torch.dtype) -> Scores:
        tables = self.grammars(vectors)
        sentence = batch.plan.spans[1 : 1 + len(batch.terminals), 0].long()
        leaves = self.leaf_scores(tables["emission"][sentence, :, batch.terminals])
        return Scores(leaves.to(dtype), PreterminalRules(tables["binary"].to(dtype)), tables["root"].to(dtype))

    def chart_scores(self, tables: Tables, batch: SpanBatch, semiring: Semiring = RESCALED) -> Scores:
        return self._scores(self.posterior(batch)[0], batch, tables["root"].dtype)

    def inside(self, tables: Tables, batch: SpanBatch, semiring: Semiring = RESCALED) -> Float[Tensor, " batch"]:
        mean, log_variance = self.posterior(batch)
        scores = self._scores(
            mean + (log_variance / 2).exp() * self._noise(batch.sentences), batch, tables["root"].dtype
        )
        divergence = (mean**2 + log_variance.exp() - log_variance - 1).sum(1) / 2
        # As a part of the root's score, the divergence has no gradient where the sentence has no parse.
        return inside(semiring, replace(scores, root=scores.root - divergence[:, None]), batch.plan)

    def chart_floats(self, tokens: int, spans: int) -> int:
        rules = self.nonterminals * self.pair_layer.out_features + self.preterminals * len(self.vocabulary)
        return super().chart_floats(tokens, spans) + 6 * rules

    def score(self, sentences: Iterable[Sentence]) -> list[float]:
        log.warning("a %s model has no exact probabilities; each score estimates a lower bound", self.kind)
        return super().score(sentences)

    @torch.no_grad()
    def sample(self, count: int = 1, seed: int = 0) -> list[Sentence]:
        generator = random.Random(seed)

        def draw() -> Sentence | None:
            return self.draw_tree(self._grammar(self.root_embedding.new_tensor(self._normal(generator))), generator)

        return draw_sentences(draw, count)
