"""Recognising punctuation, taking it out of a sentence and putting it back into a parse."""

import logging
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, lru_cache
from typing import Any, TypeVar

from torchgram.corpus.brackets import Bracket
from torchgram.corpus.sentence import MISSING, Probabilities, Sentence

log = logging.getLogger(__name__)

Cell = TypeVar("Cell")

# Penn, Brown and UD tags, and those of the German, Chinese and French treebanks.
# `$` and `#` go with them, as in the unsupervised-parsing literature.
_TAGS = frozenset(
    {*",.:;()$#'\"", "``", "''", "--", "HYPH", "NFP", "PUNCT", "PUNC", "$.", "$,", "$(", "$[", "PU", "PONCT"}
    | {f"-{side}{shape}B-" for side in "LR" for shape in "RCS"}
)
_STOPS = frozenset(".,?!。，")
_BROWN_SUFFIXES = re.compile(r"(-HL|-TL|-NC)+$")


@lru_cache(maxsize=4096)
def _is_punctuation_tag(tag: str) -> bool:
    return _BROWN_SUFFIXES.sub("", tag.upper()) in _TAGS


@lru_cache(maxsize=2**16)
def _is_punctuation_word(word: str) -> bool:
    # Unicode calls %, & and @ punctuation, but treebanks treat them as words.
    return word in _TAGS or all(
        unicodedata.category(character)[0] == "P" and character not in "%&@" for character in word
    )


def word_positions(sentence: Sentence) -> list[int]:
    """The positions of the tokens that are not punctuation: by tag, or by spelling where there are no tags."""
    if sentence.tags:
        return [position for position, tag in enumerate(sentence.tags) if not _is_punctuation_tag(tag)]
    return [position for position, word in enumerate(sentence.words) if not _is_punctuation_word(word)]


def body_length(sentence: Sentence) -> int:
    """The number of tokens before the final run of punctuation."""
    return max(word_positions(sentence), default=0) + 1


def check_recognised(sentences: Sequence[Sentence]) -> None:
    """Warn where punctuation is to be dropped, but the tag set has names for it that are not known here."""
    tags = Counter(
        tag
        for sentence in sentences
        if sentence.tags
        for word, tag in zip(sentence.words, sentence.tags, strict=True)
        if word in _STOPS
    )
    if tags and not any(map(_is_punctuation_tag, tags)):
        _warn_once(" ".join(sorted(tags)))


@cache
def _warn_once(tags: str) -> None:
    log.warning("punctuation is not dropped, since its tags (%s) are not known as such; rename them PUNCT", tags)


def restore(parse: Sentence, sentence: Sentence, positions: Sequence[int]) -> Sentence:
    """Spread a parse of `sentence.keeping(positions)` over the whole sentence, as that was spelt and placed.

    A token that was left out joins the lowest phrase that holds both its neighbours, and depends on the
    nearest kept word before it, or else on the first.
    """
    length = len(sentence)

    def spread(column: Sequence[Cell] | None, filler: Cell) -> tuple[Cell, ...] | None:
        found = dict(zip(positions, column, strict=True)) if column else None
        return tuple(found.get(position, filler) for position in range(length)) if found else None

    def widened(bracket: Bracket) -> Bracket:
        if bracket == parse.brackets[0] and bracket[:2] == (0, len(parse)):
            return Bracket(0, length, bracket.label)
        return Bracket(positions[bracket.start], positions[bracket.end - 1] + 1, bracket.label)

    tags = sentence.tags
    if parse.tags and (tags is None or MISSING in tags):
        pairs = zip(tags or [MISSING] * length, spread(parse.tags, "PUNCT") or (), strict=True)
        tags = tuple(found if given == MISSING else given for given, found in pairs)
    as_given: dict[str, Any] = {name: getattr(sentence, name) for name in ("words", "origin", "offsets", "text")}
    as_given["tags"] = tags
    if len(positions) == length:
        unchanged = all(getattr(parse, name) == value for name, value in as_given.items())
        return parse if unchanged else replace(parse, **as_given)
    heads = []
    if parse.heads:
        kept_heads, anchor = dict(zip(positions, parse.heads, strict=True)), positions[0] + 1
        for position in range(length):
            if position in kept_heads:
                anchor = position + 1
                heads.append(kept_heads[position] and positions[kept_heads[position] - 1] + 1)
            else:
                heads.append(anchor)
    probabilities = parse.probabilities and Probabilities(
        spread(parse.probabilities.tags, None) or (),
        {widened(bracket): probability for bracket, probability in parse.probabilities.phrases.items()},
        spread(parse.probabilities.arcs, None) or (),
    )
    return Sentence(
        brackets=tuple(map(widened, parse.brackets)),
        heads=tuple(heads) or None,
        unparsed=parse.unparsed,
        relations=spread(parse.relations, "punct"),
        confidence=parse.confidence,
        probabilities=probabilities,
        morphology=spread(parse.morphology, (None, None)),
        **as_given,
    )
