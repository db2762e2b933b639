"""The grammar of Pereira and Schabes (1992): Chomsky normal form, where any nonterminal may emit."""

import math
from collections.abc import Sequence

import torch

from torchgram.chart.inside import Scores
from torchgram.chart.rules import DenseRules
from torchgram.chart.semirings import RESCALED, Semiring, log_sum
from torchgram.corpus.vocabulary import Vocabulary
from torchgram.models.archive import State
from torchgram.models.base import Model
from torchgram.models.context_free import ContextFree, SpanBatch
from torchgram.models.grammar import TableGrammar, Tables, check_size
from torchgram.models.notation import Rule, Terminal
from torchgram.models.pcfg import PCFG
from torchgram.settings import Positive, checked


@checked
class SCFG(ContextFree, TableGrammar):
    """Every rule A → B C and A → terminal, with random probabilities. Symbol 0, S, is the start."""

    kind = "scfg"

    def __init__(
        self, vocabulary: Vocabulary, nonterminals: Positive = 15, *, seed: int = 0, rule_limit: Positive = 50_000_000
    ) -> None:
        cause = f"model.nonterminals={nonterminals} with {len(vocabulary)} terminals"
        check_size(nonterminals**3 + nonterminals * len(vocabulary), rule_limit, cause)
        binary = torch.empty(nonterminals, nonterminals, nonterminals)
        super().__init__(vocabulary, {"binary": binary, "emission": torch.empty(nonterminals, len(vocabulary))})
        self.rule_limit = rule_limit
        self.initialize(seed)

    @property
    def nonterminals(self) -> int:
        return len(self.scores["binary"])

    @property
    def symbols(self) -> Sequence[str]:
        return ["S", *(f"N{number}" for number in range(1, self.nonterminals))]

    def settings(self) -> State:
        return {"nonterminals": self.nonterminals, "rule_limit": self.rule_limit}

    @classmethod
    def starting_from(cls, model: Model) -> Model:
        return model if isinstance(model, PCFG) else super().starting_from(model)

    def initialize(self, seed: int) -> None:
        generator = torch.Generator().manual_seed(seed)
        # Log-normal weights tell the symbols apart sooner than uniform ones, and end at likelier grammars.
        self.assign({name: torch.randn(table.shape, generator=generator) for name, table in self.scores.items()})

    def normalize(self, scores: Tables) -> Tables:
        binary, emission = scores["binary"], scores["emission"]
        rules = torch.cat([binary.flatten(1), emission], 1).log_softmax(1)
        return {
            "binary": rules[:, : binary[0].numel()].reshape(binary.shape),
            "emission": rules[:, binary[0].numel() :],
        }

    def chart_scores(self, tables: Tables, batch: SpanBatch, semiring: Semiring = RESCALED) -> Scores:
        emission = tables["emission"]
        # If training saw no unknown token, one stands for the average terminal rather than ruling out a parse.
        average = log_sum(emission, 1) - math.log(emission.shape[1])
        unseen = (batch.terminals == 0) & (emission[:, 0] == -math.inf).all()
        leaves = torch.where(unseen[:, None], average, emission.T[batch.terminals])
        root = torch.nn.functional.pad(emission.new_zeros(1, 1), (0, len(emission) - 1), value=-math.inf)
        return Scores(leaves, DenseRules(tables["binary"][None]), root)

    def rules(self, tables: Tables, parent: str, threshold: float) -> list[Rule]:
        names, terminals = self.symbols, self.vocabulary.symbols
        binary, emission = (tables[name][names.index(parent)].cpu().double().exp() for name in ("binary", "emission"))
        pairs = zip((binary > threshold).nonzero().tolist(), binary[binary > threshold].tolist(), strict=True)
        words = enumerate(emission.tolist())
        return [
            *(Rule(parent, (names[left], names[right]), probability) for (left, right), probability in pairs),
            *(
                Rule(parent, (Terminal(terminals[at]),), probability)
                for at, probability in words
                if probability > threshold
            ),
        ]
