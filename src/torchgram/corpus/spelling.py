"""Quotes, apostrophes and dashes in the spelling that a model's corpus had."""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace

from torchgram.corpus.sentence import Sentence

_OPENING: tuple[str, ...] = ("``", '"', "“")
_CLOSING: tuple[str, ...] = ("''", '"', "”")
#: For each mark, the spellings to try in its place.
_SPELLINGS = {
    **dict.fromkeys(["“", "„", "«", "``"], _OPENING),
    **dict.fromkeys(["”", "»", "''"], _CLOSING),
    **dict.fromkeys(["—", "–", "--"], ("--", "—", "–", "-")),
    **dict.fromkeys(["…", "..."], ("...", "…")),
    "‘": ("`", "'"),
    "[": ("-LSB-", "("),
    "]": ("-RSB-", ")"),
    "{": ("-LCB-", "("),
    "}": ("-RCB-", ")"),
}
#: A spelling is a stray, as from a few corrected sentences, if the plain one is this many times as frequent.
STRAY = 10
_MARK = re.compile("|".join(map(re.escape, [*_SPELLINGS, '"', "'", "’"])))


def _straight_quotes_open(sentence: Sentence) -> Iterator[bool]:
    """For each straight double quote, whether it opens a quotation. One may run on from or into another sentence."""
    words, offsets, inside = sentence.words, sentence.offsets, False
    quotes = [position for position, word in enumerate(words) if word == '"']
    for number, position in enumerate(quotes):
        if position in (0, len(words) - 1):
            inside = position == 0
        elif offsets:
            inside = offsets[position][1] == offsets[position + 1][0] and (
                offsets[position - 1][1] < offsets[position][0] or words[position - 1] in "([{:—--"
            )
        elif number == 0 and len(quotes) % 2:
            # A quotation that ends here has a mark before its quote, and the speaker after it.
            inside = words[position - 1] not in ",.?!" or words[position + 1].istitle()
        else:
            inside = not inside
        yield inside


def respell(sentence: Sentence, frequency: Callable[[str], float], curly_apostrophes: bool) -> Sentence:
    """The sentence with each mark that a model does not know spelt as one that it does.

    Args:
        frequency: How often the model has seen a token; or, if it does not know that, whether it has.
        curly_apostrophes: Whether the model's words are written with ’. If not, even an unknown word loses its own.
    """
    if not _MARK.search("".join(sentence.words)):
        return sentence
    words, opens = [], _straight_quotes_open(sentence)
    for word in sentence.words:
        if not _MARK.search(word):
            words.append(word)
            continue
        if word == '"':
            spellings = _OPENING if next(opens) else _CLOSING
        elif word == "“" and "„" in sentence.words:
            spellings = _CLOSING
        else:
            spellings = _SPELLINGS.get(word) or (word.replace("’", "'"), word.replace("'", "’"))
        is_stray = STRAY * frequency(word) < frequency(spellings[0])
        known = next(filter(frequency, spellings if is_stray else (word, *spellings)), None)
        words.append(known or (word if curly_apostrophes else word.replace("’", "'")))
    return sentence if tuple(words) == sentence.words else replace(sentence, words=tuple(words))
