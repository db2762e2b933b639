"""The one tokeniser for prose. syntok finds the sentences and NLTK's Penn-style tokeniser the tokens.

Neither needs a download or a language. Both work on a tidied copy of the text, and offsets are mapped back from it.
"""

import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from itertools import pairwise
from sys import intern
from typing import NamedTuple

from torchgram.crossing import Span

#: Whether a token is in the vocabulary of the model that the text is for.
Knows = Callable[[str], bool] | None

#: The stops of Chinese, Indic, Arabic, Armenian, Ethiopic, Burmese and Khmer script, which end no abbreviation.
SCRIPT_STOPS = "。！？।॥؟۔։።။។"
#: The blocks of emoji, as the inside of a character class. U+FE0F asks for the coloured form of the one before it.
_EMOJI = "\U0001f000-\U0001faff\u2600-\u27bf\ufe0f"
#: Where a sentence could end and another follow. syntok is slow, and most cells of a table have no such place.
_INNER_END = re.compile(
    rf"[.?!;…‼‽⁇⁈⁉﹒﹗．｡\n{SCRIPT_STOPS}](?<![ -~];)"
    # Titles, decimals, and abbreviations with a small letter after them end none.
    r"(?<!\bMr\.)(?<!\bMrs\.)(?<!\bMs\.)(?<!\bDr\.)(?!(?<=\d\.)\d|,|(?<=\.) [a-z]++ |(?<=\b[A-Z]\.)[A-Z]\.)"
    r"(?![\s\"'”’)]*+$)"
)
_MISSED_END = re.compile(
    rf"[{SCRIPT_STOPS}]++[」』”»）)]*+"
    # syntok takes a price, a decimal or an emoji for an abbreviation, and a German closing quote for an opening one.
    rf"|(?P<before_capital>(?:[.,](?<=\d.)\d++\.|[.?!](?<=[{_EMOJI}].)[.?!]*+)[\"”’)]*+|[.?!][“‘«‹]++)"
    r"\s++(?=[\"“„‘(]?(?P<letter>\w))"
)
_HEADING_NUMBER = re.compile(r"\s*+[\d.]++\s*+")
#: Where syntok ends a sentence wrongly, unless a blank line follows.
_NO_END = re.compile(
    r"(\b(Lt|Gov|Rep|Sen|Gen|Col|Sgt|Capt|Rev)\."
    r"|\b(?i:am|im|vom|zum|zur|beim|der|die|das|den|dem|des) \d{1,2}\."  # A German ordinal.
    r"|[^α-ωά-ώ\s] ?;[\"”’)]*+"  # Only in Greek is a semicolon a question mark.
    r")(?!\s*\n\s*\n)\s*+$"
)
#: What syntok wrongly takes for a new sentence: the speaker in `"Why?" Bob asked.`, and the day in `Jan. 3rd`.
_NO_START = re.compile(
    r"(?<=[?!][\"”’']\s)(?:[A-Z][\w.]*+\s){1,3}(?:asked|said|cried|shouted|replied|asks|says)[.,]"
    r"|(?:(?<=\b(?:Jan|Feb|Mar|Apr|Jun|Jul|Aug|Sep|Oct|Nov|Dec)\.\s)|(?<=\bSept\.\s))\d"
)
#: Addresses, names such as AT&T, placeholders such as <unk> and keycap emoji, which NLTK would cut up.
_WHOLE = re.compile(
    r"https?://\S*[\w/]|(?<![\w.+-])[\w.+-]++@[\w-]++(?:\.[\w-]++)+|\b[A-Z]{1,3}&[A-Z]{1,3}\b|<unk>|\b[A-Z]{1,2}\$"
    r"|[#*]\ufe0f?\u20e3"
)
_MAY_BE_WHOLE = re.compile(r"[:@&<$\u20e3]")
_PLACEHOLDER = "\ue000"
#: Marks that NLTK would leave on a word.
_OTHER_MARK = re.compile(rf"[…¿¡，；：、（）「」،؛{SCRIPT_STOPS}]|\.(?<!\.\.)(?=[“‘«‹]++$)")
_BETWEEN_LETTER_AND_EMOJI = re.compile(rf"(?<=[^\W\d])(?!\ufe0f)(?=[{_EMOJI}])|(?<=[{_EMOJI}])(?=[^\W\d])")
_INNER_APOSTROPHE = re.compile(r"’(?<=\w’)(?=\w)")
_DOUBLE_QUOTE = re.compile(r"``|''|\"")
_PENN_QUOTES = ("``", "''")
_INVISIBLE = re.compile("[\u00ad\ufeff]")
_FUSED_WORD = re.compile(r"cannot|d'ye|gimme|gonna|gotta|lemme|more'n|wanna|'tis|'twas")
_CLITIC = re.compile(r"n't|'(s|m|d|ll|re|ve)|not|na|ta|me", re.I)
_ELISION = re.compile(r"([^\W\d_]{1,6}')([^\W\d_].*)")


class Tokens(NamedTuple):
    """One sentence's tokens, with the start and end of each in the text."""

    words: tuple[str, ...]
    offsets: tuple[Span, ...]


def _composed(text: str) -> tuple[str, list[Span] | None]:
    """The text in NFC without soft hyphens, and where each of its characters was typed, if any has moved."""
    if unicodedata.is_normalized("NFC", text) and not _INVISIBLE.search(text):
        return text, None
    import regex

    pieces: list[str] = []
    places: list[Span] = []
    for cluster in regex.finditer(r"\X", text):
        typed, (start, end) = cluster[0], cluster.span()
        composed = "" if _INVISIBLE.match(typed) else unicodedata.normalize("NFC", typed)
        pieces.append(composed)
        # A token may end inside a cluster, as where an accent follows a space.
        for position, character in enumerate(composed):
            if start + 1 == end or character != unicodedata.normalize("NFC", text[start]):
                places += [(start, end)] * (len(composed) - position)
                break
            places.append((start, end if position + 1 == len(composed) else start + 1))
            start += 1
    return "".join(pieces), places


def sentence_starts(text: str) -> list[int]:
    """Where each sentence begins. Only offsets are taken from syntok, whose own tokens lose hyphens and underscores."""
    if not _INNER_END.search(text):
        return [0]
    from syntok import segmenter

    starts = {0}
    for start in (tokens[0].offset for paragraph in segmenter.analyze(text) for tokens in paragraph):
        if not _NO_END.search(text, max(start - 20, 0), start) and not _NO_START.match(text, start):
            starts.add(start)
    for match in _MISSED_END.finditer(text):
        if not match["before_capital"]:
            starts.add(match.end())
        elif match["letter"].isupper():
            line_start = text.rfind("\n", 0, match.start()) + 1
            if not _HEADING_NUMBER.fullmatch(text, line_start, match.end()):
                starts.add(match.end())
    return sorted(starts)


@cache
def _penn_tokeniser(fused_words: bool) -> Callable[[str], list[str]]:
    """A sixth of NLTK's time goes to looking for words such as "gonna", one kind after another."""
    from nltk.tokenize import NLTKWordTokenizer

    tokeniser = NLTKWordTokenizer()
    if not fused_words:
        tokeniser.CONTRACTIONS2 = tokeniser.CONTRACTIONS3 = []
    return tokeniser.tokenize


def _penn_tokens(sentence: str) -> list[str]:
    """The pieces of the sentence, as they stand in it but for straight double quotes, which become `` and ''."""
    sentence = " ".join(sentence.split())
    whole = _WHOLE.findall(sentence) if _MAY_BE_WHOLE.search(sentence) and _PLACEHOLDER not in sentence else []
    if whole:
        sentence = _WHOLE.sub(lambda match: f"{_PLACEHOLDER} " if match[0].endswith("$") else _PLACEHOLDER, sentence)
    tokeniser = _penn_tokeniser(bool(_FUSED_WORD.search(sentence.lower())))
    if not sentence.isascii():
        sentence = _BETWEEN_LETTER_AND_EMOJI.sub(" ", _OTHER_MARK.sub(r" \g<0> ", sentence))
    tokens = tokeniser(sentence)
    if not whole:
        return tokens
    originals = iter(whole)
    return [
        re.sub(_PLACEHOLDER, lambda _: next(originals), token) if _PLACEHOLDER in token else token for token in tokens
    ]


def _offsets(tokens: Sequence[str], text: str, end: int) -> list[Span]:
    """Where the tokens stand in the text, from `end` on."""
    offsets = []
    for token in tokens:
        if token in _PENN_QUOTES and (quote := _DOUBLE_QUOTE.search(text, end)):
            start, end = quote.span()
        else:
            start = text.index(token, end)
            end = start + len(token)
        offsets.append((start, end))
    return offsets


def _suited(tokens: Sequence[str], offsets: Sequence[Span], knows: Callable[[str], bool]) -> Iterator[tuple[str, Span]]:
    """Contractions as the model's corpus wrote them, which need not be the Penn Treebank's way."""
    position = 0
    while position < len(tokens):
        token, (start, end) = tokens[position], offsets[position]
        position += 1
        if position < len(tokens) and offsets[position][0] == end and _CLITIC.fullmatch(clitic := tokens[position]):
            known_apart = knows(token) and knows(clitic) and knows("n't")
            if knows(token + clitic) and not known_apart:
                token, end = token + clitic, offsets[position][1]
                position += 1
        elision = _ELISION.fullmatch(token)
        if elision and knows(elision[1]) and not knows(token):
            yield elision[1], (start, start + elision.end(1))
            yield elision[2], (start + elision.end(1), end)
        else:
            yield token, (start, end)


def tokenise(text: str, knows: Knows = None) -> Iterator[Tokens]:
    """The sentences of a paragraph or a cell. `text[start:end]` is each token as it was typed.

    Apostrophes inside words are made straight, unless the text is for a model, which has its own spelling.
    """
    composed, places = _composed(text)
    # These changes move no character.
    text = _INNER_APOSTROPHE.sub("'", composed).replace("\u200b", " ").replace("\r", " ").rstrip()
    for first, last in pairwise([*sentence_starts(text), len(text)]):
        if not (tokens := _penn_tokens(text[first:last])):
            continue
        offsets = _offsets(tokens, text, first)
        if knows:
            suited = list(_suited(tokens, offsets, knows))
            tokens, offsets = [token for token, _ in suited], [span for _, span in suited]
        if knows or any(quote in tokens for quote in _PENN_QUOTES):
            tokens = [(composed if knows else text)[start:end] for start, end in offsets]
        words = tuple(map(intern, tokens))
        if places:
            offsets = [(places[start][0], places[end - 1][1]) for start, end in offsets]
        yield Tokens(words, tuple(offsets))
