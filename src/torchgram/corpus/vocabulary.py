"""The terminals that a model knows, and how a sentence is turned into them."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, Self

from torchgram.corpus.escapes import canonical
from torchgram.corpus.punctuation import check_recognised, word_positions
from torchgram.corpus.sentence import MISSING, Sentence, as_sentences
from torchgram.corpus.spelling import STRAY, respell
from torchgram.errors import TorchgramError
from torchgram.settings import Positive, check_settings

#: Terminal 0, which stands for every token that the vocabulary lacks.
UNKNOWN = "<unk>"
#: What `fold_digits` puts for a number. It is never put in lower case.
NUMBER = "N"
_DIGITS = re.compile(r"\d+(?:[,.]\d+)*")


def _check_tagged(sentences: Iterable[Sentence]) -> None:
    for sentence in sentences:
        if sentence.tags and MISSING in sentence.tags:
            word = sentence.words[sentence.tags.index(MISSING)]
            raise TorchgramError(
                f"{sentence.origin or 'a sentence'}: the token {word!r} has no tag, which a model of tags needs"
            )


@dataclass(frozen=True)
class Vocabulary:
    """The terminals that a model knows, and how a sentence is turned into them. `Vocabulary.build` makes one.

    Args:
        symbols: The terminals by number. Terminal 0, `<unk>`, stands for every other token.
        tokens: Whether the terminals are a sentence's tags or its words.
        punctuation: Whether the model sees punctuation.
        lowercase: Whether words are put in lower case.
        fold_digits: Whether all numbers are one word.

    Examples:
        >>> vocabulary = torchgram.Vocabulary.build([torchgram.Sentence(["The", "dog"])], lowercase=True)
        >>> vocabulary.symbols
        ('<unk>', 'dog', 'the')
        >>> vocabulary.encode(torchgram.Sentence(["the", "cat"]))
        [2, 0]
    """

    symbols: tuple[str, ...]
    #: Which column the terminals come from. "either" is for a written grammar, which does not say.
    tokens: Literal["tags", "words", "either"] = "words"
    punctuation: Literal["keep", "drop"] = "keep"
    lowercase: bool = False
    #: Whether each number in a word becomes "N".
    fold_digits: bool = False

    @classmethod
    def build(
        cls,
        sentences: Iterable[Sentence],
        *,
        tokens: Literal["tags", "words"] | None = None,
        punctuation: Literal["keep", "drop"] = "keep",
        lowercase: bool = False,
        fold_digits: bool = False,
        size: Positive | None = None,
        min_count: Positive = 1,
    ) -> Self:
        """The corpus's `size` most frequent terminals: its tags if it has them, unless `tokens` says."""
        check_settings(cls.build, {"tokens": tokens, "punctuation": punctuation, "size": size, "min_count": min_count})
        sentences = as_sentences(sentences)
        if punctuation == "drop":
            check_recognised(sentences)
        tagged = any(sentence.tags for sentence in sentences)
        untagged = next((sentence for sentence in sentences if not sentence.tags), None)
        tokens = tokens or ("tags" if tagged else "words")
        if tokens == "tags" and untagged:
            raise TorchgramError(
                f"{untagged.origin or 'a sentence'}: no tags here to train on; set data.tokens=words to use the words"
            )
        if tokens == "tags":
            _check_tagged(sentences)
        empty = cls((UNKNOWN,), tokens, punctuation, lowercase, fold_digits)
        counts: Counter[str] = Counter()
        written = Counter(token for sentence in empty.prepare(sentences) for token in empty._column(sentence))
        for token, count in written.items():
            counts[empty._normalize(token)] += count
        del counts[UNKNOWN]
        frequent = sorted((token for token in counts if counts[token] >= min_count), key=lambda t: (-counts[t], t))
        if tokens == "tags" and 2 * sum(counts[token] for token in frequent[:size]) < counts.total():
            raise TorchgramError("most tags would be unknown; lower data.min_count or raise data.vocabulary_size")
        return replace(empty, symbols=(UNKNOWN, *sorted(frequent[:size])))

    def __len__(self) -> int:
        return len(self.symbols)

    @cached_property
    def _numbers(self) -> dict[str, int]:
        return {canonical(symbol): number for number, symbol in enumerate(self.symbols)}

    def _normalize(self, token: str) -> str:
        if not (token.isascii() and token.isalnum()):
            token = canonical(unicodedata.normalize("NFC", token))
        if self.tokens == "tags" or token == UNKNOWN or (self.fold_digits and token == NUMBER):
            return token
        token = token.lower() if self.lowercase else token
        return _DIGITS.sub(NUMBER, token) if self.fold_digits else token

    @cached_property
    def _seen(self) -> dict[str, int]:
        return {}

    def number(self, token: str) -> int:
        """The token's terminal; 0 if it is unknown."""
        if token not in self._seen:
            # A sampled word such as N-year has had its number folded already, and must keep its capital.
            folded = self._numbers.get(canonical(token), 0) if self.fold_digits else 0
            self._seen[token] = self._numbers.get(self._normalize(token), folded)
        return self._seen[token]

    def knows(self, token: str) -> bool:
        return self.number(token) > 0

    @cached_property
    def _curly_apostrophes(self) -> bool:
        curly, straight = (sum(mark in symbol for symbol in self.symbols) for mark in "’'")
        return STRAY * curly > straight

    def respell(self, sentence: Sentence, frequency: Callable[[str], float] | None = None) -> Sentence:
        """The sentence with its quotes, apostrophes and dashes as the model's corpus wrote them."""
        # A written grammar may define a formal language, where no token stands for another, so only prose changes.
        if self.tokens == "either" and not sentence.offsets:
            return sentence
        return respell(sentence, frequency or self.knows, self._curly_apostrophes)

    def _column(self, sentence: Sentence) -> tuple[str, ...]:
        # Untagged text given to a model of tags is read as a string of tags.
        if sentence.tags is None or self.tokens == "words":
            return sentence.words
        if self.tokens == "tags":
            return sentence.tags
        return max(sentence.words, sentence.tags, key=lambda column: sum(self.number(token) > 0 for token in column))

    def encode(self, sentence: Sentence) -> list[int]:
        """The terminals of a prepared sentence."""
        return [self.number(token) for token in self._column(sentence)]

    def positions(self, sentence: Sentence) -> Sequence[int]:
        """The positions of the tokens that a model sees."""
        return word_positions(sentence) if self.punctuation == "drop" else range(len(sentence))

    def prepare(self, sentences: Iterable[Sentence]) -> list[Sentence]:
        """The sentences as a model sees them. Those with no token left are not among them."""
        return [sentence.keeping(kept) for sentence in sentences if (kept := self.positions(sentence))]

    def unknown_tokens(self, sentences: Sequence[Sentence]) -> Counter[str]:
        """Count the unknown tokens of prepared sentences, and refuse text of the wrong kind altogether."""
        if self.tokens == "tags":
            _check_tagged(sentences)
        unknown = Counter(token for sentence in sentences for token in self._column(sentence) if not self.number(token))
        total = sum(map(len, sentences))
        # Tag sets share their punctuation and a few names, so a foreign one is never wholly unknown.
        if self.tokens == "tags" and 2 * unknown.total() > total:
            first = next(sentence for sentence in sentences if 0 in self.encode(sentence))
            cause = (
                "has another tag set (for CoNLL-U, see --tag-column)"
                if first.tags
                else "is untagged words; tag it, or train with data.tokens=words"
            )
            raise TorchgramError(
                f"{first.origin or 'input'}: the model was trained on tags ({' '.join(self.symbols[1:][-6:])} ...), "
                f"but this text {cause}: {unknown.total()} of {total} tokens are unknown, "
                f"such as {' '.join(token for token, _ in unknown.most_common(5))}"
            )
        return unknown
