"""The base of the treebank parsers. A subclass is a scorer: it gives marginals, and `decoding` makes the trees."""

import logging
from abc import abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from operator import attrgetter
from typing import Annotated

import torch

from torchgram.chart.modes import default_modes
from torchgram.corpus.punctuation import restore
from torchgram.corpus.sentence import MISSING, Sentence, as_sentences, has_phrases
from torchgram.errors import TorchgramError
from torchgram.models.base import TOP_LIMIT, Model
from torchgram.models.treebank.alternatives import alternatives
from torchgram.models.treebank.annotation import UNLABELLED, given_tags
from torchgram.models.treebank.confidence import Assessor
from torchgram.models.treebank.decoding import decode_trees
from torchgram.models.treebank.labels import Labels
from torchgram.models.treebank.marginals import ArcMarginals, Marginals
from torchgram.settings import Range, check_settings

log = logging.getLogger(__name__)

#: If there are this many tags to respect, and most are unknown, they are of another tag set.
_TAG_SET_EVIDENCE = 10
_NOT_IN_TREEBANK = "%s that the treebank never had are kept, but do not guide the parse (%d; first: %r, %s)"


def _rooted(sentence: Sentence, root_relations: Sequence[str]) -> Sentence:
    """Where no word has been made the root, one that has the relation `root` and no head is."""
    heads = list(sentence.partial_heads or ())
    for position, relation in enumerate(sentence.relations or () if heads else ()):
        if relation == "root" and relation in root_relations and heads[position] is None and 0 not in heads:
            heads[position] = 0
            return replace(sentence, partial_heads=tuple(heads))
    return sentence


class TreebankModel(Model):
    """A subclass calls `use_labels` once it has seen its treebank, and gives `marginals`."""

    labelled = True
    #: None until the model has seen a treebank.
    labels: Labels | None = None

    @abstractmethod
    def marginals(self, sentences: Sequence[Sentence]) -> Iterator[tuple[list[int], Marginals | ArcMarginals]]:
        """Batch by batch, the sentences' numbers and their marginals, given any annotation that they have."""

    def fallback_marginals(self, sentences: Sequence[Sentence]) -> Iterator[tuple[list[int], Marginals | ArcMarginals]]:
        """A second try at the sentences for which `marginals` left no tree, if the scorer has one."""
        return iter(())

    def use_labels(self, labels: Labels) -> None:
        self.labels, self.structure = labels, "dependency" if labels.dependency else "constituency"

    def known_labels(self) -> Labels:
        if self.labels is None:
            raise TorchgramError("the parser has not seen a treebank yet; train it first")
        return self.labels

    def check_training(self, sentences: Sequence[Sentence]) -> None:
        if not any(sentence.known_heads or sentence.brackets for sentence in sentences):
            raise TorchgramError(
                "the parser learns from a treebank, and no training sentence has brackets or heads; "
                "for raw text use experiment=raw_text"
            )
        headed = [sentence for sentence in sentences if sentence.known_heads]
        if self.labels and bool(headed) != (self.structure == "dependency"):
            raise TorchgramError(
                f"this is a {self.structure} parser, and the training sentences have the other kind of tree"
            )
        bracketed = (sentence for sentence in sentences if not sentence.known_heads and has_phrases([sentence]))
        if headed and (other := next(bracketed, None)):
            raise TorchgramError(
                f"{other.origin or 'a sentence'} has brackets, but {headed[0].origin or 'another'} has heads; "
                "a parser learns one or the other"
            )

    def frequency(self, token: str) -> float:
        """How often the treebank had a token, or for a parser that does not count them, whether it did."""
        return self.vocabulary.knows(token)

    def _unknown_labels(self, sentence: Sentence) -> list[str]:
        """The sentence's relations, or its phrases' labels, that the treebank never had."""
        labels = self.known_labels()
        named = sentence.relations or () if labels.dependency else [bracket.label for bracket in sentence.brackets]
        return [label for label in named if label not in labels.chains_with and label not in (UNLABELLED, MISSING)]

    def note_continuation(self, sentences: Sequence[Sentence], earlier_tokens: int) -> None:
        """Say what a trained parser will make of further sentences."""
        tags = {tag for sentence in sentences for tag in given_tags(sentence) if tag}
        new = {
            "tags": tags - self.known_labels().tag_numbers.keys(),
            "labels": {label for sentence in sentences for label in self._unknown_labels(sentence)},
        }
        advice = "train a new parser on the old and the new sentences together, as in data.train=[old,new]"
        for kind, names in new.items():
            if names:
                log.warning(
                    "the parser cannot learn %s that its first treebank lacked (%s); %s",
                    kind,
                    " ".join(sorted(names)),
                    advice,
                )
        if (tokens := sum(map(len, sentences))) < earlier_tokens:
            log.warning(
                "the parser has learned from %d tokens, so these %d will change it little; for their full effect, %s",
                earlier_tokens,
                tokens,
                advice,
            )

    def parse(
        self,
        sentences: Iterable[Sentence],
        decode: str | None = None,
        *,
        respect_tags: bool = False,
        respect_brackets: bool = False,
        respect_heads: bool = False,
    ) -> list[Sentence]:
        """One parse a sentence, with the parser's own tags. What is respected is kept, and the rest found to suit it.

        A tag of "_" is left open, as is the label of a bracket labelled "X", a head of None and a relation of "_".
        """
        if respect_heads and not self.known_labels().dependency:
            raise TorchgramError("this parser finds phrases, not heads, so it cannot respect heads")
        if (respect_brackets or respect_heads) and self.vocabulary.punctuation == "drop":
            log.warning("this parser does not see punctuation, so the place that was given to that is not respected")

        def given(sentence: Sentence) -> Sentence:
            tags = tuple(tag or MISSING for tag in given_tags(sentence)) if respect_tags else None
            # Heads imply brackets that are labelled with tags, which are no labels of phrases.
            brackets = [
                bracket._replace(label=UNLABELLED) if sentence.heads else bracket for bracket in sentence.brackets
            ]
            if respect_heads and sentence.known_heads:
                return replace(_rooted(sentence, self.known_labels().root_relations), tags=tags, brackets=())
            kept = tuple(brackets) if respect_brackets else ()
            return replace(sentence, tags=tags, heads=None, partial_heads=None, brackets=kept)

        sentences = as_sentences(sentences)
        parses = super().parse(map(given, sentences), decode)
        # The XPOS and features of CoNLL-U are respected with its tags.
        return [
            replace(parse, morphology=None) if respect_tags and sentence.conllu else parse
            for sentence, parse in zip(sentences, parses, strict=True)
        ]

    def _seen(self, sentences: Sequence[Sentence]) -> dict[int, Sentence]:
        """No word is unknown to the parser, and its brackets are for `parse` to remove."""
        positions = map(self.vocabulary.positions, sentences)
        return {
            number: self.vocabulary.respell(sentences[number], self.frequency).keeping(kept)
            for number, kept in enumerate(positions)
            if kept
        }

    @torch.no_grad()
    def _rank(self, sentences: Sequence[Sentence], k: int) -> list[list[Sentence]]:
        """Each prepared sentence's parse, and then up to k - 1 other trees, the most confident first."""
        labels, rankings = self.known_labels(), [list[Sentence]() for _ in sentences]
        for scorer in (self.marginals, self.fallback_marginals):
            pending = [number for number, ranking in enumerate(rankings) if not ranking]
            for places, marginals in scorer([sentences[number] for number in pending]) if pending else ():
                numbers, assessor = [pending[place] for place in places], Assessor(labels, marginals)
                parses = decode_trees(labels, [sentences[number] for number in numbers], marginals)
                others = alternatives(labels, parses, marginals, k) if k > 1 else [[] for _ in parses]
                for place, (number, parse) in enumerate(zip(numbers, parses, strict=True)):
                    if parse:
                        first, *rest = (assessor.assessed(place, tree) for tree in (parse, *others[place]))
                        rankings[number] = [first, *sorted(rest, key=attrgetter("confidence"), reverse=True)]
        return rankings

    def parse_prepared(self, sentences: Sequence[Sentence], decode: str | None) -> list[Sentence | None]:
        """Any annotation that the sentences still have is respected."""
        self._note_likely_slips(sentences)
        parses = [ranking[0] if ranking else None for ranking in self._rank(self._with_known_tags(sentences), 1)]
        pairs = zip(sentences, parses, strict=True)
        if broken := [
            sentence for sentence, parse in pairs if parse and not sentence.heads and sentence.spans - parse.spans
        ]:
            place = broken[0].origin or " ".join(broken[0].words[:8])
            log.warning("%d sentences have brackets that no dependency tree has (first: %s)", len(broken), place)
        return parses

    def _note_likely_slips(self, sentences: Sequence[Sentence]) -> None:
        """A misspelt label or a second root is respected like any other annotation, so the annotator is told."""
        annotated = [sentence for sentence in sentences if sentence.known_heads or sentence.brackets]
        if unknown := [(label, sentence) for sentence in annotated for label in self._unknown_labels(sentence)]:
            label, sentence = unknown[0]
            log.warning(_NOT_IN_TREEBANK, "labels", len(unknown), label, sentence.origin or "input")
        if forests := [sentence for sentence in annotated if (sentence.known_heads or ()).count(0) > 1]:
            place = forests[0].origin or "input"
            log.warning("%d sentences were given several roots, and keep them all (first: %s)", len(forests), place)

    def _with_known_tags(self, sentences: Sequence[Sentence]) -> list[Sentence]:
        """A tag that the treebank never had is left open here. `parse` puts it back."""
        known = self.known_labels().tag_numbers
        given = [(tag, sentence) for sentence in sentences for tag in given_tags(sentence) if tag]
        if not (unknown := [(tag, sentence) for tag, sentence in given if tag not in known]):
            return list(sentences)
        tag, place = unknown[0][0], unknown[0][1].origin or "input"
        if 2 * len(unknown) > len(given) >= _TAG_SET_EVIDENCE:
            raise TorchgramError(
                f"{place}: the tag {tag!r} cannot be respected, since the treebank never had it, nor most of the "
                f"others; write {MISSING} to leave one open (for CoNLL-U, see also --tag-column)"
            )
        log.warning(_NOT_IN_TREEBANK, "tags", len(unknown), tag, place)
        return [
            replace(sentence, tags=tuple(tag if tag in known else MISSING for tag in sentence.tags))
            if sentence.tags
            else sentence
            for sentence in sentences
        ]

    @default_modes
    def distinct_parses(
        self, sentences: Iterable[Sentence], k: Annotated[int, Range(1, TOP_LIMIT)]
    ) -> list[list[Sentence]]:
        """Up to k different trees of each sentence. The first is what `parse` gives, and the rest fall in `confidence`.

        They differ in their phrases or arcs, and have the same tags.
        """
        check_settings(TreebankModel.distinct_parses, {"k": k})
        bare = [
            Sentence(sentence.words, origin=sentence.origin, offsets=sentence.offsets, text=sentence.text)
            for sentence in as_sentences(sentences)
        ]
        seen = self._seen(bare)
        rankings = dict(zip(seen, self._rank(list(seen.values()), k), strict=True))
        return [
            [restore(tree, sentence, self.vocabulary.positions(sentence)) for tree in rankings.get(number, ())]
            for number, sentence in enumerate(bare)
        ]
