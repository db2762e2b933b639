"""The latent grammars as a scorer: cheap first passes prune, and the large grammars vote."""

import logging
import math
import random
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Annotated, Self

import torch
from torch import Tensor, nn
from torch.nn.functional import normalize

from torchgram.chart.semirings import log_sum
from torchgram.corpus.phrases import non_projective
from torchgram.corpus.sentence import Sentence
from torchgram.corpus.vocabulary import Vocabulary
from torchgram.distributions.context_free import LowRankDistribution
from torchgram.errors import TorchgramError
from torchgram.models.io.archive import State
from torchgram.models.mixtures.low_rank import LowRankMixture, placed
from torchgram.models.mixtures.voting import mean_vote
from torchgram.models.treebank.heads import projective_completion
from torchgram.models.treebank.labels import Labels, has_labels, root_relations
from torchgram.models.treebank.latent.batches import annotated, is_annotated, plain_batch
from torchgram.models.treebank.latent.forms import Form
from torchgram.models.treebank.latent.inventory import Inventory
from torchgram.models.treebank.latent.lexicon import Lexicon
from torchgram.models.treebank.latent.member import LabelledMember
from torchgram.models.treebank.latent.tagger import Tagger
from torchgram.models.treebank.latent.views import Direction, View
from torchgram.models.treebank.marginals import Marginals
from torchgram.models.treebank.model import TreebankModel
from torchgram.settings import Count, Positive, Range, Share, checked
from torchgram.threads import check_cancelled, run_jobs

log = logging.getLogger(__name__)

#: A treebank of this many tokens gets grammars of this many nonterminals, and their number grows with this power.
_TOKENS, _NONTERMINALS, _GROWTH = 70_000, 200, 0.3
#: How many times fewer nonterminals a first pass has, and its share of a member's iterations.
_FIRST_PASS_RATIO, _FIRST_PASS_EFFORT = 4, 0.3
#: The fewest sentences that repay a thread. Python's lock lets only a few run at once; the kernel uses any others.
_THREAD_SENTENCES, _MOST_THREADS = 16, 4
#: The direction of each view, and whether its hidden nodes are typed by their head's tag, which needs heads.
_VIEWS: list[tuple[Direction, bool]] = [("left", True), ("right", True), ("left", False), ("right", False)]


@checked
class TreebankParser(TreebankModel, LowRankMixture[LabelledMember]):
    """A parser that learns tags and labelled phrases, or tags, heads and relations, from a treebank.

    It is several grammars whose symbols refine the treebank's labels (Matsuzaki et al. 2005), and it parses untagged
    words by averaging their marginals. `Stepwise` trains it. Until then it has no grammars.

    Args:
        vocabulary: The treebank's words, as from `Vocabulary.build(sentences, tokens="words")`.
        nonterminals: About how many nonterminals, and preterminals, each grammar has. None suits the treebank's size.
        members: The number of grammars.
        completeness: The share of the training trees' phrases that have a bracket.
        pruning: A first pass rules out each label of a span that is less probable than this. 0 turns that off.
        seed: Fixes the random starting parameters.

    Examples:
        >>> tree = torchgram.Sentence(["dogs", "bark"], ["N", "V"], [(0, 2, "S"), (0, 1, "NP"), (1, 2, "VP")])
        >>> model = torchgram.TreebankParser(torchgram.Vocabulary.build([tree], tokens="words"), members=1)
        >>> history = torchgram.Stepwise(iterations=1).fit(model, [tree])
        >>> print(model.parse([torchgram.Sentence(["cats", "bark"])])[0])
        (S (NP (N cats)) (VP (V bark)))
    """

    kind = "parser"
    anchor: Tensor
    _continuing = False

    def __init__(
        self,
        vocabulary: Vocabulary,
        nonterminals: Annotated[int, Range(1, 2000)] | None = None,
        *,
        members: Positive = 4,
        completeness: Share = 1.0,
        pruning: Annotated[float, Range(0, 0.1)] = 0.002,
        seed: Count = 0,
    ) -> None:
        super().__init__(vocabulary)
        if vocabulary.tokens != "words":
            raise TorchgramError("the parser reads words, and finds their tags itself; set data.tokens=words")
        self.pruning = pruning
        self._settings = {"nonterminals": nonterminals, "members": members, "completeness": completeness, "seed": seed}
        self.first_passes, self.members = nn.ModuleList(), nn.ModuleList()
        # It remembers the device and the dtype until there are grammars to have them.
        self.register_buffer("anchor", torch.zeros(()), persistent=False)

    def _build(self, lexicon: Lexicon, inventories: Sequence[Inventory], size: int, roots: Sequence[str]) -> None:
        """The members take the views in turn, and each view has a first pass."""
        view, self.lexicon = inventories[0].view, lexicon
        self.use_labels(Labels(view.dependency, view.labelled, lexicon.tags, inventories[0].chains, list(roots)))
        passes = [LabelledMember(lexicon, inventory, max(1, size // _FIRST_PASS_RATIO)) for inventory in inventories]
        for first in passes:
            # Whole trees leave a small grammar little to find out.
            first.effort = _FIRST_PASS_EFFORT if first.inventory.view.completeness == 1 else 1
        self.first_passes.extend(passes)
        for number in range(int(self._settings["members"] or 1)):
            first = passes[number % len(passes)]
            self.members.append(LabelledMember(lexicon, first.inventory, size, first))

    def prime(self, sentences: Sequence[Sentence]) -> None:
        """Read the labels, the word classes and the grammars' size off the treebank."""
        self._continuing = bool(self.members)
        if self._continuing:
            self.note_continuation(sentences, self.lexicon.counts.total())
            return
        has_partial_heads = any(sentence.partial_heads for sentence in sentences)
        headed = [sentence for sentence in sentences if sentence.known_heads]
        # To count the types of node, any completion of the missing heads will do.
        sentences = [
            replace(sentence, heads=projective_completion(sentence.partial_heads))
            if sentence.partial_heads
            else sentence
            for sentence in sentences
        ]
        if headed:
            lifted = sum(len(non_projective(sentence.heads or ())) for sentence in headed)
            log.info("train: %d of %d arcs are non-projective, and are lifted", lifted, sum(map(len, headed)))
        lexicon = Lexicon.of(self.vocabulary, Lexicon.count(self.vocabulary, sentences))
        lexicon = lexicon.with_tagger(sentences, int(self._settings["seed"] or 0))
        completeness, labelled = float(self._settings["completeness"] or 0), has_labels(sentences)
        if has_partial_heads:
            missing = sum((sentence.partial_heads or ()).count(None) for sentence in headed)
            log.info("train: %d of %d heads are missing", missing, sum(map(len, headed)))
            completeness = 1 - missing / sum(map(len, headed))
        views = [
            View(bool(headed), direction, completeness, labelled, by_tag, headed=has_partial_heads)
            for direction, by_tag in _VIEWS
            if headed or not by_tag
        ]
        inventories = [Inventory.of(view, lexicon, sentences) for view in views[: int(self._settings["members"] or 1)]]
        size = self._settings["nonterminals"] or _NONTERMINALS * (sum(map(len, sentences)) / _TOKENS) ** _GROWTH
        self._build(lexicon, inventories, round(size), root_relations(headed))
        generator = random.Random(self._settings["seed"])
        for stage in self.to(self.anchor).stages():
            for grammar in stage:
                grammar.initialize(generator.getrandbits(63))

    def frequency(self, token: str) -> float:
        return self.lexicon.frequency(token) if self.members else 0

    def remembered_share(self, sentences: Sequence[Sentence]) -> float:
        """The new sentences may be among the earlier ones, so they take the place of as many tokens of those."""
        return max(0, 1 - sum(map(len, sentences)) / self.lexicon.counts.total()) if self._continuing else 0

    def grammars(self) -> list[LabelledMember]:
        if not self.members:
            raise TorchgramError("the parser has no grammars yet; train it with Stepwise")
        return super().grammars()

    def _first_passes(self) -> list[LabelledMember]:
        passes = [grammar for grammar in self.first_passes if isinstance(grammar, LabelledMember)]
        for grammar in passes:
            grammar.memory = self.memory
        return passes

    def unknown_terminals(self) -> int:
        return len(self.lexicon.classes)

    def stages(self) -> list[list[LabelledMember]]:
        return [[*self._first_passes()], self.grammars()]

    def state(self) -> State:
        state: State = {"settings": self._settings | {"pruning": self.pruning}, "parameters": dict(self.state_dict())}
        if self.members:
            state["counts"] = [[*form, tag, count] for (form, tag), count in self.lexicon.counts.items()]
            state["inventories"] = [grammar.inventory.state() for grammar in self._first_passes()]
            state |= self.grammars()[0].settings() | {"root_relations": self.known_labels().root_relations}
            state["tagger"] = self.lexicon.tagger.state()
        return state

    @classmethod
    def from_state(cls, vocabulary: Vocabulary, state: State) -> Self:
        model = cls(vocabulary, **state["settings"])
        if "counts" in state:
            counts = Counter({(Form(text, initial), tag): count for text, initial, tag, count in state["counts"]})
            inventories = list(map(Inventory.from_state, state["inventories"]))
            tagger = Tagger.from_state(state["tagger"]) if "tagger" in state else Tagger()
            lexicon = replace(Lexicon.of(vocabulary, counts), tagger=tagger)
            model._build(lexicon, inventories, state["size"], state["root_relations"])
            model.load_state_dict(state["parameters"], assign=True)
        return model

    def _rank(self, sentences: Sequence[Sentence], k: int) -> list[list[Sentence]]:
        """Each thread takes a share of the sentences through all the passes, so none waits for another."""
        threads = min(torch.get_num_threads(), _MOST_THREADS, len(sentences) // _THREAD_SENTENCES)
        if threads < 2 or not self.anchor.is_cpu:
            return super()._rank(sentences, k)
        order = sorted(range(len(sentences)), key=lambda number: len(sentences[number]))
        shares = [order[thread::threads] for thread in range(threads)]
        rank = super()._rank
        found = run_jobs([partial(rank, [sentences[number] for number in share], k) for share in shares])
        rankings = dict(zip(chain(*shares), chain(*found), strict=True))
        return [rankings[number] for number in range(len(sentences))]

    def marginals(self, sentences: Sequence[Sentence]) -> Iterator[tuple[list[int], Marginals]]:
        return self._vote(self.grammars(), sentences, self.pruning)

    def fallback_marginals(self, sentences: Sequence[Sentence]) -> Iterator[tuple[list[int], Marginals]]:
        """Pruning can leave no whole tree. The first passes alone always find one."""
        return self._vote(self._first_passes(), sentences, 0)

    def _vote(
        self, voters: Sequence[LabelledMember], sentences: Sequence[Sentence], pruning: float
    ) -> Iterator[tuple[list[int], Marginals]]:
        passes = self._first_passes()
        tables = {grammar: grammar.parsing_tables() for grammar in dict.fromkeys([*passes, *voters])}
        tag_scores = list(self.lexicon.tag_scores(sentences))
        for numbers in (passes if pruning else voters)[0].tracked_groups(sentences, bracketed=False):
            check_cancelled()
            plain = plain_batch(self.lexicon, numbers, [sentences[number] for number in numbers], passes[0].device)
            spans = replace(plain.spans, memory=self.memory)
            plain = replace(plain, spans=spans, tag_scores=[tag_scores[number] for number in numbers])
            opinions = []
            for first in passes:
                batch = plain
                if is_annotated(batch.sentences):
                    batch = annotated(batch, first.inventory, replace(first.inventory.view, completeness=0.0))
                if pruning:
                    forest = first.parsing_forest(tables[first].rules, batch, None)
                    batch = first.prune(tables[first], forest, batch, pruning)
                opinions += [voter.vote(tables[voter], batch) for voter in voters if voter.inventory is first.inventory]
            votes, tags = zip(*opinions, strict=True)
            yield numbers, Marginals(*mean_vote(votes), normalize(torch.stack(tags).sum(0), p=1))

    def distribution_prepared(self, sentences: list[Sentence]) -> LowRankDistribution:
        """The mixture as one grammar: each member's nonterminals in turn, and then each member's preterminals."""
        members = self.grammars()
        batch = members[0].batch(list(range(len(sentences))), sentences, bracketed=False)
        scores = [member.forest(member.log_probabilities(), batch).padded().scores for member in members]
        parents, ranks = zip(*(tables["parent"].shape[1:] for tables in scores), strict=True)
        sizes = [*parents, *(tables["leaves"].shape[-1] for tables in scores)]

        def spread(name: str) -> Tensor:
            """The members' tables one under another, each with its columns among those of all the members."""
            halves = (
                tables[name].flatten(0, -2).tensor_split([size], 1)
                for tables, size in zip(scores, parents, strict=True)
            )
            return torch.cat(
                [
                    torch.maximum(placed(phrases, number, sizes), placed(words, len(members) + number, sizes))
                    for number, (phrases, words) in enumerate(halves)
                ]
            )

        parent = torch.cat([placed(tables["parent"][0], number, ranks) for number, tables in enumerate(scores)])
        leaves, root = torch.cat([tables["leaves"] for tables in scores], -1), log_sum(spread("root"), 0)
        factors = (parent, spread("left"), spread("right"), root - math.log(len(members)))
        return LowRankDistribution(leaves, *factors, list(map(len, sentences)))

    @property
    def symbols(self) -> list[str]:
        """The names of the symbols in `distribution`, such as NP_3.1 for the first member's NP_3."""
        members = list(enumerate(self.grammars(), 1))
        phrases = [f"{name}.{number}" for number, member in members for name in member.symbols[: member.nonterminals]]
        return phrases + [
            f"{name}.{number}" for number, member in members for name in member.symbols[member.nonterminals :]
        ]
