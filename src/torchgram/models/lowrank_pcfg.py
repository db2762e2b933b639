"""The neural PCFG of Yang, Zhao and Tu (2021), whose binary rules are a sum of rank-one terms."""

import random

import torch
from jaxtyping import Float
from torch import Tensor, nn

from torchgram.chart.low_rank import LowRankRules
from torchgram.corpus.vocabulary import Vocabulary
from torchgram.errors import TorchgramError
from torchgram.models.archive import State
from torchgram.models.grammar import Tables
from torchgram.models.neural import NeuralGrammar, draw
from torchgram.settings import Positive, checked


@checked
class LowRankPCFG(NeuralGrammar):
    """A nonterminal chooses one of `rank` terms, and the term chooses each child independently."""

    kind = "lowrank_pcfg"
    decoders = ("mbr",)

    def __init__(
        self,
        vocabulary: Vocabulary,
        nonterminals: Positive = 100,
        *,
        preterminals: Positive = 200,
        rank: Positive = 100,
        hidden: Positive = 128,
        seed: int = 0,
    ) -> None:
        super().__init__(vocabulary, nonterminals, preterminals, hidden)
        self.rank = rank
        self.symbol_embeddings = nn.Parameter(torch.empty(nonterminals + preterminals, hidden))
        self.parent_network, self.left_network, self.right_network = (
            nn.Sequential(nn.Linear(hidden, hidden), nn.ReLU(), nn.Linear(hidden, rank, bias=biased))
            # The children's softmax is over symbols, which a bias would move all alike.
            for biased in (True, False, False)
        )
        self.initialize(seed)

    def settings(self) -> State:
        return super().settings() | {"rank": self.rank}

    @torch.no_grad()
    def initialize(self, seed: int) -> None:
        """Standard normal embeddings. Glorot's would start hundreds of symbols so alike that they never part."""
        generator, bound = torch.Generator().manual_seed(seed), self.hidden**-0.5
        for parameter in self.parameters(recurse=False):
            parameter.copy_(torch.randn(parameter.shape, generator=generator))
        for network in self.children():
            for parameter in network.parameters():
                parameter.copy_(torch.empty(parameter.shape).uniform_(-bound, bound, generator=generator))

    def check_decoder(self, decode: str | None) -> None:
        if decode == "viterbi":
            raise TorchgramError(
                f"a {self.kind} model has no viterbi decoder, which would need the table of all its rules; use mbr"
            )
        super().check_decoder(decode)

    def log_probabilities(self) -> Tables:
        return super().log_probabilities() | {
            "parent": self.parent_network(self.symbol_embeddings[: self.nonterminals]).log_softmax(1),
            "left": self.left_network(self.symbol_embeddings).T.log_softmax(1),
            "right": self.right_network(self.symbol_embeddings).T.log_softmax(1),
        }

    def chart_rules(self, tables: Tables) -> LowRankRules:
        return LowRankRules(tables["parent"], tables["left"], tables["right"])

    def pair_probabilities(self, tables: Tables, parent: int) -> Float[Tensor, "symbols symbols"]:
        return (tables["left"].T + tables["parent"][parent]).exp() @ tables["right"].exp()

    def draw_children(self, tables: Tables, parent: int, generator: random.Random) -> tuple[int, int]:
        term = draw(tables["parent"][parent], generator)
        return draw(tables["left"][term], generator), draw(tables["right"][term], generator)

    def chart_floats(self, tokens: int, spans: int) -> int:
        # Two projections, their gradients, the sum over splits, and what autograd keeps of rescaling them.
        return 8 * self.rank * spans
