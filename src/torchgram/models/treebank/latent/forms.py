"""A word as the parser looks at it: its shape and its affixes."""

from typing import NamedTuple

from torchgram.corpus.sentence import Sentence
from torchgram.corpus.vocabulary import Vocabulary

#: The longest affix that is looked at.
LONGEST_AFFIX = 6


class Form(NamedTuple):
    text: str
    #: Whether it has a capital and begins a sentence, where a capital says little.
    initial: bool

    @property
    def shape(self) -> str:
        text, initial = self.text, "^" if self.initial else ""
        case = "AA" if text.isupper() and len(text) > 1 else "Aa" if text[:1].isupper() else "a"
        if text.isalpha():
            return initial + case
        letters = case if any(map(str.isalpha, text)) else ""
        digits = "0" if any(map(str.isdigit, text)) else ""
        punctuation = "" if text.isalnum() else "-"
        return initial + letters + digits + punctuation

    @property
    def letters(self) -> str:
        text = self.text.lower()
        return text if text.isalpha() else "".join("0" if letter.isdigit() else letter for letter in text)

    @property
    def key(self) -> str:
        """Its shape, and then its longest suffix from the last letter to the first."""
        return f"{self.shape} {self.letters[: -LONGEST_AFFIX - 1 : -1]}"

    def suffixes(self) -> list[str]:
        """The beginnings of its key, from the shape alone to the longest suffix."""
        key = self.key
        return [key[:size] for size in range(key.index(" ") + 1, len(key) + 1)]

    def prefixes(self) -> list[str]:
        letters = self.letters[:LONGEST_AFFIX]
        return [letters[:size] for size in range(1, len(letters) + 1)]


def forms_of(vocabulary: Vocabulary, sentence: Sentence) -> list[Form]:
    texts = list(map(vocabulary._normalize, sentence.words))
    # An opening quotation mark does not begin the sentence.
    first = next((at for at, text in enumerate(texts) if any(map(str.isalnum, text))), 0)
    return [Form(text, at == first and text[:1].isupper()) for at, text in enumerate(texts)]
