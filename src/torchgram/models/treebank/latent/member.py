"""One grammar of the parser: a latent-annotation grammar (Matsuzaki et al. 2005) with low-rank rules.

Each symbol and each term belongs to one type, and a node of a gold tree admits only its type's symbols. That is
Pereira and Schabes's method, with the labels as part of the mask.
"""

import math
import random
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import cache, cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor
from torch.nn.functional import one_hot

from torchgram.chart.batching import cut_batches
from torchgram.chart.cky.forest import Nodes
from torchgram.chart.cky.low_rank.forest import LowRankForest, Pooling
from torchgram.chart.semirings import safe_log
from torchgram.chart.spans import admissible_work
from torchgram.corpus.generation import Derivation, Terminal, derive
from torchgram.corpus.sentence import Sentence
from torchgram.models.grammars.chart_model import Tables
from torchgram.models.grammars.context_free import SpanBatch
from torchgram.models.grammars.rules import Rule
from torchgram.models.grammars.sampling import chooser, low_rank_children, row_chooser
from torchgram.models.io.archive import State
from torchgram.models.mixtures.low_rank import TERM_COPIES, LowRankMember
from torchgram.models.mixtures.voting import Vote
from torchgram.models.treebank.decoding import labelled_tree
from torchgram.models.treebank.latent.batches import Classes, LabelledBatch, annotated, plain_batch, restricted
from torchgram.models.treebank.latent.emissions import Emissions
from torchgram.models.treebank.latent.inventory import Inventory
from torchgram.models.treebank.latent.lexicon import Lexicon

#: Each distribution moves this share of the way to its type's mean, which is also worth this many counts.
_TYPE_SHARE, _TYPE_COUNTS = 0.003, 0.01
#: Training makes words too sure of their preterminals, so in parsing their preferences are raised to this power.
_AFFINITY_WEIGHT = 0.8
#: Terms for each nonterminal.
_RANK_RATIO = 2
#: Larger batches than these, in megabytes, are no faster.
_TRAINING_MEMORY, _PARSING_MEMORY = 256, 128
#: In training on partial trees, a type that is less probable than this under the first pass is left out.
_TRAINING_PRUNING = 0.01
#: A span whose probability is this share of a pruning threshold adds too little to its children's to be counted.
_NEGLIGIBLE = 0.05

#: For each table, the type of each row, and the columns that each type may choose.
Layout = dict[str, tuple[np.ndarray, np.ndarray]]


class ParsingTables(NamedTuple):
    rules: Tables
    #: From the marginals of symbols to those of types, and to those of chains and then tags.
    types: Pooling
    chains_and_tags: Pooling


#: Each member's scores as they last were, and the tables for parsing that came of them. No copy of a member has these.
_kept_tables: WeakKeyDictionary["LabelledMember", tuple[Tables, ParsingTables]] = WeakKeyDictionary()


def _is_same(one: Tensor, other: Tensor) -> bool:
    # A comparison on another device would wait for it.
    return one.is_cpu and other.is_cpu and one.dtype == other.dtype and torch.equal(one, other)


def _headed(layout: Layout, kinds: np.ndarray) -> Layout:
    """The layout in which every rule joins a head to one whole dependent. `kinds` are those of the symbols.

    Every other preterminal is a bare word, and every other term has its head on the left. So each type of row is
    divided in two, by whether the row's number is even.
    """
    even = np.arange(len(kinds)) % 2 == 0
    is_head = (kinds == "hidden") | ((kinds == "tag") & even)

    def divided(name: str, if_even: np.ndarray, if_odd: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows, allowed = layout[name]
        halves = np.stack([allowed & if_even, allowed & if_odd], 1)
        return 2 * rows + np.arange(len(rows)) % 2, halves.reshape(-1, allowed.shape[1])

    (symbols, emits), (root_rows, roots) = layout["chain"], layout["root"]
    is_tag = np.isin(np.arange(len(emits)), symbols[kinds == "tag"])[:, None]
    bare = np.arange(emits.shape[1]) == 0
    return layout | {
        "root": (root_rows, roots & ~is_head),
        "left": divided("left", is_head, ~is_head),
        "right": divided("right", ~is_head, is_head),
        "chain": divided("chain", ~is_tag | bare, ~is_tag | ~bare),
    }


class LabelledMember(LowRankMember):
    """The symbols are the nonterminals and then the preterminals. Each emits a `chain`, and a preterminal a `word`."""

    vocabulary: Lexicon
    symbol_types: Int[Tensor, " symbols"]

    def __init__(
        self, lexicon: Lexicon, inventory: Inventory, size: int, first_pass: "LabelledMember | None" = None
    ) -> None:
        phrases, tags = inventory.allot(size, tags=False), inventory.allot(size, tags=True)
        terms, symbols = inventory.allot(_RANK_RATIO * size, tags=False), np.concatenate([phrases, tags])
        layout: Layout = {
            "root": (np.zeros(1, dtype=int), (inventory.kinds[symbols] != "hidden")[None]),
            "term": (phrases, np.arange(phrases[-1] + 1)[:, None] == terms),
            "left": (terms, inventory.children("left")[: terms[-1] + 1, symbols]),
            "right": (terms, inventory.children("right")[: terms[-1] + 1, symbols]),
            "chain": (symbols, inventory.emits),
        }
        if inventory.view.headed:
            layout = _headed(layout, inventory.kinds[symbols])
        emissions = Emissions(lexicon, tags - tags[0])
        scores = {name: torch.zeros(len(rows), allowed.shape[1]) for name, (rows, allowed) in layout.items()}
        super().__init__(lexicon, scores | {"word": torch.zeros(len(emissions))})
        self._layout = {name: tuple(map(torch.from_numpy, arrays)) for name, arrays in layout.items()}
        self.register_buffer("symbol_types", torch.from_numpy(symbols), persistent=False)
        self.inventory, self.emissions, self.size, self.nonterminals = inventory, emissions, size, len(phrases)
        # In a list, the first pass is not taken for a part of this module.
        self._first_pass = [first_pass] if first_pass else []

    @property
    def start(self) -> str:
        return "START"

    @property
    def batching(self) -> Hashable:
        return (*self._first_pass,) or self

    @cached_property
    def symbols(self) -> Sequence[str]:
        """Such as NP_3. A hidden node's name ends in ^, and a tag's, if a phrase has the same, in /."""
        types, numbers = self.inventory.types, self.symbol_types.tolist()
        phrases = {name for kind, name, _ in types if kind == "phrase"}
        names = [
            f"{name}^" if kind == "hidden" else f"{name}/" if kind == "tag" and name in phrases else name
            for kind, name, _ in types
        ]
        return [f"{names[number]}_{symbol - numbers.index(number)}" for symbol, number in enumerate(numbers)]

    def settings(self) -> State:
        return {"size": self.size}

    def initialize(self, seed: int) -> None:
        generator = torch.Generator().manual_seed(seed)
        scores = {name: torch.randn(self.scores[name].shape, generator=generator) for name in self.scores}
        for name, (rows, allowed) in self._layout.items():
            scores[name].masked_fill_(~allowed[rows], -math.inf)
        self.assign(scores | {"word": self.emissions.estimate(scores["word"].double().exp())})

    def normalize(self, scores: Tables) -> Tables:
        rules = {name: scores[name].log_softmax(1) for name in self._layout}
        return rules | {"word": self.emissions.normalize(scores["word"])}

    @torch.no_grad()
    def reestimate(self, counts: Tables, smoothing: float = 0) -> None:
        """The M-step. `smoothing` is added to the counts of each type, and each row is smoothed towards its type."""
        scores = {"word": self.emissions.estimate(counts["word"].clamp_min(0))}
        for name, (rows, allowed) in self._layout.items():
            row_counts = counts[name].to(self.dtype).clamp_min(0)
            pooled = (allowed.to(row_counts) * max(smoothing, 1e-6)).index_add_(0, rows, row_counts)
            weight = _TYPE_SHARE * row_counts.sum(1, keepdim=True) + _TYPE_COUNTS
            scores[name] = safe_log(row_counts.addcmul_((pooled / pooled.sum(1, keepdim=True))[rows], weight))
        self.assign(scores)

    def chart_bytes(self, sentence: Sentence, bracketed: bool) -> int:
        whole = bracketed and self.inventory.view.completeness == 1 and sentence.brackets
        if whole and (sentence.heads or self.inventory.view.top_is_labelled(sentence)):
            spans, splits = 2 * len(sentence), len(sentence)
        else:
            spans, splits = admissible_work(len(sentence), sentence.spans if bracketed else ())
        floats = TERM_COPIES * (len(self.scores["left"]) + len(self.symbol_types))
        return spans * floats * self.dtype.itemsize + 32 * splits + 4 * len(sentence) ** 2

    def groups(self, sentences: Sequence[Sentence], bracketed: bool) -> Iterator[list[int]]:
        costs = [self.chart_bytes(sentence, bracketed) for sentence in sentences]
        megabytes = min(self.memory, _TRAINING_MEMORY if bracketed else _PARSING_MEMORY)
        return iter(cut_batches(list(map(len, sentences)), costs, int(megabytes * 2**20)))

    def batch(self, numbers: list[int], sentences: list[Sentence], bracketed: bool) -> LabelledBatch:
        """With annotation, the log-partition is that of a sentence annotated just so, up to a constant."""
        batch = plain_batch(self.vocabulary, numbers, sentences, self.device, tagged=bracketed)
        if not bracketed:
            return batch
        batch = annotated(batch, self.inventory, self.inventory.view)
        for first in () if batch.complete else self._first_pass:
            tables = first.parsing_tables()
            batch = first.prune(tables, first.forest(tables.rules, batch), batch, _TRAINING_PRUNING)
        return batch

    def _class_weights(self, tables: Tables, classes: Classes) -> Float[Tensor, "conditions symbols"]:
        """The probability that each symbol is annotated as each condition says."""
        return classes.chain_weights.to(tables["chain"]) @ tables["chain"].exp().T

    def _forest(self, tables: Tables, batch: SpanBatch, leaves: Float[Tensor, "words preterminals"]) -> LowRankForest:
        scores = {"parent": tables["term"], "left": tables["left"], "right": tables["right"], "leaves": leaves}
        if isinstance(batch, LabelledBatch) and (classes := batch.classes):
            by_class = safe_log(self._class_weights(tables, classes)).index_select(0, classes.conditions)
            scores["class_scores"] = by_class.where(classes.types.index_select(1, self.symbol_types), -math.inf)
        scores = {name: table[None] for name, table in scores.items()} | {"root": tables["root"]}
        return LowRankForest(scores=scores, spans=batch.spans, normalized=True)

    def forest(self, tables: Tables, batch: SpanBatch) -> LowRankForest:
        return self._forest(tables, batch, self.emissions.leaves(tables["word"], batch.alphabet))

    def affinities(self) -> Float[Tensor, " entries"]:
        return _AFFINITY_WEIGHT * self.emissions.affinities(self.scores["word"])

    def parsing_tables(self) -> ParsingTables:
        """They cost more than parsing a sentence does, so they are kept for as long as the scores stay the same."""
        kept = _kept_tables.get(self)
        if not kept or not all(_is_same(table, self.scores[name]) for name, table in kept[0].items()):
            with torch.no_grad():
                tables = self.fixed_tables() | {"affinity": self.affinities()}
            types = one_hot(self.symbol_types).to(tables["chain"])
            # The tags are the last of the types.
            chains_and_tags = torch.cat([tables["chain"].exp(), types[:, -len(self.vocabulary.tags) :]], 1)
            kept = _kept_tables[self] = self.snapshot(), ParsingTables(tables, Pooling(types), Pooling(chains_and_tags))
        return kept[1]

    def parsing_forest(self, tables: Tables, batch: LabelledBatch, decode: str | None) -> LowRankForest:
        """Here any word may have any tag. A leaf has the lexicon's score for its tag, and for how much its terminal
        prefers that preterminal to the tag's others."""
        affinities = tables["affinity"] if "affinity" in tables else self.affinities()
        leaves = self.emissions.leaves(affinities, batch.alphabet, back_off=True)
        tags = np.concatenate(batch.tag_scores or list(self.vocabulary.tag_scores(batch.sentences)))
        return self._forest(
            tables, batch, leaves + torch.from_numpy(tags).to(leaves).index_select(1, self.emissions.tag)
        )

    @torch.no_grad()
    def prune(
        self, tables: ParsingTables, forest: LowRankForest, batch: LabelledBatch, threshold: float
    ) -> LabelledBatch:
        """The batch with only the spans, and the types over each, that are likelier than `threshold` in a forest."""
        by_type, sites = forest.pooled_marginals(tables.types, _NEGLIGIBLE * threshold), forest.sites
        kept = ((by_type.sum(1) > threshold) | (sites[:, 2] - sites[:, 1] == 1)).nonzero()[:, 0]
        by_type = by_type.index_select(0, kept)
        admitted: Bool[Tensor, "spans types"] = by_type >= by_type.amax(1, keepdim=True).clamp_max(threshold)
        return restricted(batch, sites[kept], admitted, len(self.inventory.chains))

    def vote(self, tables: ParsingTables, batch: LabelledBatch) -> tuple[Vote, Float[Tensor, "tokens tags"]]:
        """The grammar's marginals in the treebank's own terms: of each span's chains, and of each token's tags."""
        forest, chains = self.parsing_forest(tables.rules, batch, None), len(self.inventory.chains)
        # The leaves follow row 0.
        token_rows = 1 + forest.plan.leaves.argsort()
        if not batch.classes or not batch.spans.classes or bool((batch.classes.chain_weights == 1).all()):
            pooled = forest.pooled_marginals(tables.chains_and_tags)
            return Vote(forest, pooled[:, :chains]), pooled[token_rows, chains:]
        # Annotation rules out some of a symbol's chains, and the others share its marginal.
        marginals, conditions = forest.marginals(), batch.classes.conditions[forest.classes]
        scaled = (marginals / self._class_weights(tables.rules, batch.classes)[conditions]).nan_to_num(0)
        of_chains, of_tags = tables.chains_and_tags.shares.tensor_split([chains], 1)
        allowed = batch.classes.chain_weights[conditions]
        return Vote(forest, scaled @ of_chains * allowed), marginals[token_rows] @ of_tags

    def _tree(self, sentence: Sentence, nodes: Nodes, chains: Sequence[int]) -> Sentence:
        inventory, types = self.inventory, self.symbol_types.tolist()
        tags = [inventory.types[types[symbol]].name for start, end, symbol in sorted(nodes) if end - start == 1]
        phrases = {node[:2]: inventory.chains[chain] for node, chain in zip(nodes, chains, strict=True) if chain}
        return labelled_tree(sentence, tags, phrases, inventory.view.dependency)

    def as_parse(self, sentence: Sentence, nodes: Nodes) -> Sentence:
        """Each symbol is written as its likeliest chain."""
        chains = self.scores["chain"][[symbol for _, _, symbol in nodes]].argmax(1).tolist()
        return self._tree(sentence, nodes, chains)

    def child(self, symbol: int) -> str:
        return self.symbols[symbol]

    def remark(self, tables: Tables, symbol: int) -> str:
        score, chain = tables["chain"][symbol].max(0)
        labels = " over ".join(self.inventory.chains[int(chain)])
        return f", which is written as {labels} {score.exp():.0%} of the time" if labels else ""

    def _words(self, tables: Tables, symbol: int) -> tuple[list[int], Float[Tensor, " terminals"]]:
        """A preterminal's terminals, and their log-probabilities."""
        entries = self.emissions.preterminal == symbol - self.nonterminals
        return self.vocabulary.pairs.terminal[self.emissions.pair[entries].cpu().numpy()].tolist(), tables["word"][
            entries
        ]

    def rules(self, tables: Tables, parent: str, threshold: float) -> list[Rule]:
        if parent == self.start or self.symbols.index(parent) < self.nonterminals:
            return super().rules(tables, parent, threshold)
        terminals, scores = self._words(tables, self.symbols.index(parent))
        return [
            Rule(parent, (Terminal(self.vocabulary.symbols[terminal]),), probability)
            for terminal, probability in zip(terminals, scores.exp().tolist(), strict=True)
            if probability > threshold
        ]

    def sampler(self, tables: Tables, generator: random.Random) -> Callable[[], Sentence | None]:
        children = low_rank_children(tables["term"], tables["left"], tables["right"], generator)
        choose_root = chooser(tables["root"][0], generator)

        @cache
        def words(symbol: int) -> tuple[list[int], Callable[[], int]]:
            terminals, scores = self._words(tables, symbol)
            return terminals, chooser(scores, generator)

        def expand(symbol: int) -> Sequence[int | Terminal]:
            if symbol >= self.nonterminals:
                terminals, choose_word = words(symbol)
                return [Terminal(self.vocabulary.symbols[terminals[choose_word()]])]
            return list(children(symbol))

        read = self.sample_reader(tables, generator)
        return lambda: read(derivation) if (derivation := derive(choose_root(), expand)) else None

    def sample_reader(self, tables: Tables, generator: random.Random) -> Callable[[Derivation], Sentence]:
        choose_chain = row_chooser(tables["chain"], generator)

        def read(derivation: Derivation) -> Sentence:
            nodes = [(node.start, node.end, node.symbol) for node in derivation.nodes]
            chains = [choose_chain(symbol) for _, _, symbol in nodes]
            return self._tree(Sentence(tuple(derivation.words)), nodes, chains)

        return read
