"""The parser as a whole: cheap first passes prune, the large grammars vote, and a decoder chooses the tree."""

import logging
import math
import random
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Annotated, Self

import numpy as np
import torch
from torch import Tensor, nn

from torchgram.chart.cky.forest import BracketForest, Nodes
from torchgram.chart.semirings import log_sum
from torchgram.corpus.phrases import non_projective
from torchgram.corpus.sentence import MISSING, Sentence, as_sentences, has_phrases
from torchgram.corpus.vocabulary import Vocabulary
from torchgram.distributions.context_free import LowRankDistribution
from torchgram.errors import TorchgramError
from torchgram.models.chart_model import Tables
from torchgram.models.io.archive import State
from torchgram.models.mixture import LowRankMember, Mixture, placed
from torchgram.models.parser.annotation import UNLABELLED, Direction, View, given_chains, given_tags
from torchgram.models.parser.batches import LabelledBatch, annotated, is_annotated, only, plain_batch, span_keys
from torchgram.models.parser.decoding import Tally, best_dependencies, best_phrases, labelled_tree
from torchgram.models.parser.forms import Form
from torchgram.models.parser.inventory import Inventory
from torchgram.models.parser.lexicon import Lexicon
from torchgram.models.parser.member import LabelledMember, Votes
from torchgram.models.parser.tagger import Tagger
from torchgram.settings import Count, Positive, Range, Share, checked

log = logging.getLogger(__name__)

#: A treebank of this many tokens gets grammars of this many nonterminals, and their number grows with this power.
_TOKENS, _NONTERMINALS, _GROWTH = 70_000, 200, 0.3
#: How many times fewer nonterminals a first pass has, and its share of a member's iterations.
_FIRST_PASS_RATIO, _FIRST_PASS_EFFORT = 4, 0.3
#: The direction of each view, and whether its hidden nodes are typed by their head's tag, which needs heads.
_VIEWS: list[tuple[Direction, bool]] = [("left", True), ("right", True), ("left", False), ("right", False)]


@checked
class TreebankParser(Mixture):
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
    labelled = True
    anchor: Tensor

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
        self.lexicon, self.root_relations = lexicon, list(roots)
        self.structure = "dependency" if inventories[0].view.dependency else "constituency"
        passes = [LabelledMember(lexicon, inventory, max(1, size // _FIRST_PASS_RATIO)) for inventory in inventories]
        for first in passes:
            # Whole trees leave a small grammar little to find out.
            first.effort = _FIRST_PASS_EFFORT if first.inventory.view.completeness == 1 else 1
        self.first_passes.extend(passes)
        for number in range(int(self._settings["members"] or 1)):
            first = passes[number % len(passes)]
            self.members.append(LabelledMember(lexicon, first.inventory, size, first))

    def check_training(self, sentences: Sequence[Sentence]) -> None:
        if not any(sentence.heads or sentence.brackets for sentence in sentences):
            raise TorchgramError(
                "the parser learns from a treebank, and no training sentence has brackets or heads; "
                "for raw text use experiment=raw_text"
            )
        headed = [sentence for sentence in sentences if sentence.heads]
        if self.members and bool(headed) != (self.structure == "dependency"):
            raise TorchgramError(
                f"this is a {self.structure} parser, and the training sentences have the other kind of tree"
            )
        if headed and (other := next((own for own in sentences if not own.heads and has_phrases([own])), None)):
            raise TorchgramError(
                f"{other.origin or 'a sentence'} has brackets, but {headed[0].origin or 'another'} has heads; "
                "a parser learns one or the other"
            )

    def prime(self, sentences: Sequence[Sentence]) -> None:
        """Read the labels, the word classes and the grammars' size off the treebank."""
        if self.members:
            return
        headed = [sentence for sentence in sentences if sentence.heads]
        if headed:
            labels = {relation for sentence in headed for relation in sentence.relations or ()}
            lifted = sum(len(non_projective(sentence.heads or ())) for sentence in headed)
            log.info("train: %d of %d arcs are non-projective, and are lifted", lifted, sum(map(len, headed)))
        else:
            labels = {bracket.label for sentence in sentences for bracket in sentence.brackets}
        lexicon = Lexicon.of(self.vocabulary, Lexicon.count(self.vocabulary, sentences))
        lexicon = lexicon.with_tagger(sentences, int(self._settings["seed"] or 0))
        completeness, labelled = float(self._settings["completeness"] or 0), bool(labels - {UNLABELLED, MISSING})
        views = [
            View(bool(headed), direction, completeness, labelled, by_tag)
            for direction, by_tag in _VIEWS
            if headed or not by_tag
        ]
        inventories = [Inventory.of(view, lexicon, sentences) for view in views[: int(self._settings["members"] or 1)]]
        size = self._settings["nonterminals"] or _NONTERMINALS * (sum(map(len, sentences)) / _TOKENS) ** _GROWTH
        self._build(lexicon, inventories, round(size), _root_relations(headed))
        generator = random.Random(self._settings["seed"])
        for stage in self.to(self.anchor).stages():
            for grammar in stage:
                grammar.initialize(generator.getrandbits(63))

    def grammars(self) -> list[LowRankMember]:
        if not self.members:
            raise TorchgramError("the parser has no grammars yet; train it with Stepwise")
        return super().grammars()

    def _first_passes(self) -> list[LabelledMember]:
        passes = [grammar for grammar in self.first_passes if isinstance(grammar, LabelledMember)]
        for grammar in passes:
            grammar.memory = self.memory
        return passes

    def stages(self) -> list[list[LowRankMember]]:
        return [[*self._first_passes()], self.grammars()]

    def state(self) -> State:
        state: State = {"settings": self._settings | {"pruning": self.pruning}, "parameters": dict(self.state_dict())}
        if self.members:
            state["counts"] = [[*form, tag, count] for (form, tag), count in self.lexicon.counts.items()]
            state["inventories"] = [grammar.inventory.state() for grammar in self._first_passes()]
            state |= self.grammars()[0].settings() | {"root_relations": self.root_relations}
            state["tagger"] = self.lexicon.tagger.state()
        return state

    @classmethod
    def from_state(cls, vocabulary: Vocabulary, state: State) -> Self:
        model = cls(vocabulary, **state["settings"])
        if "counts" in state:
            counts = Counter({(Form(text, initial), tag): count for text, initial, tag, count in state["counts"]})
            inventories = list(map(Inventory.from_state, state["inventories"]))
            lexicon = replace(Lexicon.of(vocabulary, counts), tagger=Tagger(**state.get("tagger", {})))
            model._build(lexicon, inventories, state["size"], state["root_relations"])
            model.load_state_dict(state["parameters"], assign=True)
        return model

    def parse(
        self,
        sentences: Iterable[Sentence],
        decode: str | None = None,
        *,
        respect_tags: bool = False,
        respect_brackets: bool = False,
    ) -> list[Sentence]:
        """One parse a sentence, with the parser's own tags. What is respected is kept, and the rest found to suit it.

        A tag of "_" is left open, as is the label of a bracket labelled "X".
        """

        def given(sentence: Sentence) -> Sentence:
            tags = tuple(tag or MISSING for tag in given_tags(sentence)) if respect_tags else None
            # Heads imply brackets that are labelled with tags, which are no labels of phrases.
            brackets = [own._replace(label=UNLABELLED) if sentence.heads else own for own in sentence.brackets]
            return replace(sentence, tags=tags, heads=None, brackets=tuple(brackets) if respect_brackets else ())

        return super().parse(map(given, as_sentences(sentences)), decode)

    def _seen(self, sentences: Sequence[Sentence]) -> dict[int, Sentence]:
        """No word is unknown to the parser, and its brackets are for `parse` to remove."""
        positions = map(self.vocabulary.positions, sentences)
        return {number: sentences[number].keeping(kept) for number, kept in enumerate(positions) if kept}

    @torch.no_grad()
    def parse_prepared(self, sentences: Sequence[Sentence], decode: str | None) -> list[Sentence | None]:
        """Any tags and brackets that the sentences still have are respected."""
        members = [member for member in self.grammars() if isinstance(member, LabelledMember)]
        self._check_tags(sentences)
        tables = {own: own.fixed_tables() | {"affinity": own.affinities()} for own in [*self._first_passes(), *members]}
        parses = self._parse_with(members, tables, sentences, self.pruning)
        # Pruning can leave no whole tree. The first passes alone always find one.
        if lost := [number for number, parse in enumerate(parses) if parse is None]:
            again = self._parse_with(self._first_passes(), tables, [sentences[number] for number in lost], 0)
            for number, parse in zip(lost, again, strict=True):
                parses[number] = parse
        if broken := [own for own, parse in zip(sentences, parses, strict=True) if parse and own.spans - parse.spans]:
            place = broken[0].origin or " ".join(broken[0].words[:8])
            log.warning("%d sentences have brackets that no dependency tree has (first: %s)", len(broken), place)
        return parses

    def _check_tags(self, sentences: Sequence[Sentence]) -> None:
        for sentence in sentences:
            if unknown := [tag for tag in given_tags(sentence) if tag and tag not in self.lexicon.tag_numbers]:
                raise TorchgramError(
                    f"{sentence.origin or 'input'}: the tag {unknown[0]!r} cannot be respected, since the treebank "
                    f"never had it; write {MISSING} to leave it open (for CoNLL-U, see also --tag-column)"
                )

    def _parse_with(
        self,
        voters: Sequence[LabelledMember],
        tables: dict[LabelledMember, Tables],
        sentences: Sequence[Sentence],
        pruning: float,
    ) -> list[Sentence | None]:
        passes, parses = self._first_passes(), dict[int, Sentence | None]()
        tag_scores = list(self.lexicon.tag_scores(sentences))
        for numbers in (passes if pruning else voters)[0].tracked_groups(sentences, bracketed=False):
            plain = plain_batch(self.lexicon, numbers, [sentences[number] for number in numbers], passes[0].device)
            own_scores, votes = [tag_scores[number] for number in numbers], []
            plain = replace(plain, spans=replace(plain.spans, memory=self.memory), tag_scores=own_scores)
            for first in passes:
                batch = plain
                if is_annotated(batch.sentences):
                    batch = annotated(batch, first.inventory, replace(first.inventory.view, completeness=0.0))
                if pruning:
                    batch = first.prune(first.parsing_forest(tables[first], batch, None), batch, pruning)
                sites, chains, tags = zip(
                    *(voter.votes(tables[voter], batch) for voter in voters if voter.inventory is first.inventory),
                    strict=True,
                )
                votes.append(Votes(sites[0], torch.stack(chains).sum(0), torch.stack(tags).sum(0)))
            parses.update(zip(numbers, self._decode(plain, votes), strict=True))
        return [parses[number] for number in range(len(sentences))]

    def _decode(self, batch: LabelledBatch, votes: Sequence[Votes]) -> list[Sentence | None]:
        chains, tally = self._first_passes()[0].inventory.chains, _tally(batch, votes)
        if self.structure == "dependency":
            of_roots = [number for number, chain in enumerate(chains) if set(chain) & set(self.root_relations)]
            trees = best_dependencies(tally, tally.forest.sites.new_tensor(of_roots))
        else:
            trees = best_phrases(tally, chains)
        marginals, tags = torch.stack([own.tags for own in votes]).sum(0).max(1)
        by_sentence = tags.where(marginals > 0, -1).cpu().split(batch.spans.lengths)
        return [
            self._written(sentence, tree, own.tolist())
            for sentence, tree, own in zip(batch.sentences, trees, by_sentence, strict=True)
        ]

    def _written(self, sentence: Sentence, tree: Nodes, tags: Sequence[int]) -> Sentence | None:
        """A tag of -1 says that no member found a parse."""
        if not tree or -1 in tags:
            return None
        inventory, dependency = self._first_passes()[0].inventory, self.structure == "dependency"
        phrases = {(start, end): inventory.chains[chain] for start, end, chain in tree if chain}
        if dependency and not inventory.view.labelled:
            phrases = {span: ("root" if span == (0, len(sentence)) else "dep",) for span in phrases}
        for span, given in given_chains(sentence).items():
            # The user's own labels stand, even those that the treebank never had there.
            labels = tuple(label for label in given if label != UNLABELLED)
            if (span in phrases or not dependency) and not set(labels) < set(phrases.get(span, ())):
                phrases[span] = labels or given
        return labelled_tree(sentence, [self.lexicon.tags[tag] for tag in tags], phrases, dependency)

    def distribution_prepared(self, sentences: list[Sentence]) -> LowRankDistribution:
        """The mixture as one grammar: each member's nonterminals in turn, and then each member's preterminals."""
        members = self.grammars()
        batch = members[0].batch(list(range(len(sentences))), sentences, bracketed=False)
        scores = [member.forest(member.log_probabilities(), batch).padded().scores for member in members]
        parents, ranks = zip(*(own["parent"].shape[1:] for own in scores), strict=True)
        sizes = [*parents, *(own["leaves"].shape[-1] for own in scores)]

        def spread(name: str) -> Tensor:
            """The members' tables one under another, each with its columns among those of all the members."""
            halves = (
                own[name].flatten(0, -2).tensor_split([size], 1) for own, size in zip(scores, parents, strict=True)
            )
            return torch.cat(
                [
                    torch.maximum(placed(phrases, number, sizes), placed(words, len(members) + number, sizes))
                    for number, (phrases, words) in enumerate(halves)
                ]
            )

        parent = torch.cat([placed(own["parent"][0], number, ranks) for number, own in enumerate(scores)])
        leaves, root = torch.cat([own["leaves"] for own in scores], -1), log_sum(spread("root"), 0)
        factors = (parent, spread("left"), spread("right"), root - math.log(len(members)))
        return LowRankDistribution(leaves, *factors, list(map(len, sentences)))

    @property
    def symbols(self) -> list[str]:
        """The names of the symbols in `distribution`, such as NP_3.1 for the first member's NP_3."""
        members = list(enumerate(self.grammars(), 1))
        phrases = [f"{name}.{number}" for number, own in members for name in own.symbols[: own.nonterminals]]
        return phrases + [f"{name}.{number}" for number, own in members for name in own.symbols[own.nonterminals :]]


def _root_relations(sentences: Sequence[Sentence]) -> list[str]:
    """The relations of roots, if no other word has them, as with "root" in Universal Dependencies."""
    seen = {
        (relation, head == 0)
        for sentence in sentences
        for head, relation in zip(sentence.heads or (), sentence.relations or (), strict=False)
        if relation != MISSING
    }
    roots = sorted(relation for relation, is_root in seen if is_root)
    return [] if len(roots) == len(seen) or any((relation, False) in seen for relation in roots) else roots


def _tally(batch: LabelledBatch, votes: Sequence[Votes]) -> Tally:
    """The mean of the marginals of the members that found a parse, over the spans that any of them admitted."""
    spans, longest = batch.spans, batch.spans.longest
    sites = [own.sites.cpu().numpy() for own in votes]
    union = replace(spans, mask=only(spans, np.concatenate(sites)))
    forest = BracketForest(scores={"labels": votes[0].chains.new_zeros(1, 1)}, spans=union, normalized=True)
    keys = span_keys(longest, *forest.sites.cpu().numpy().T)
    order = np.argsort(keys, kind="stable")
    chains = votes[0].chains.new_zeros(len(keys), votes[0].chains.shape[1])
    for own, listed in zip(votes, sites, strict=True):
        rows = torch.from_numpy(order[np.searchsorted(keys[order], span_keys(longest, *listed.T))]).to(spans.device)
        chains.index_add_(0, rows, own.chains)
    voters = chains[forest.plan.roots.long()].sum(1).clamp_min(0.5)[forest.sites[:, 0], None]
    brackets = [(number, *bracket[:2]) for number, own in enumerate(batch.sentences) for bracket in own.brackets]
    given = np.isin(keys, span_keys(longest, *np.array(brackets, dtype=np.int64).reshape(-1, 3).T))
    return Tally(forest, chains / voters, torch.from_numpy(given).to(spans.device))
