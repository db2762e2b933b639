"""From a sentence's words to windows of an encoder's subwords."""

import re
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

#: A treebank's spellings, and typographers', as the text that encoders learn from most often has them.
_PLAIN_TOKENS = {"``": '"', "''": '"', "`": "'", "-LCB-": "{", "-RCB-": "}", "-LSB-": "[", "-RSB-": "]"}
_PLAIN_CHARACTERS = str.maketrans({"“": '"', "”": '"', "‘": "'", "’": "'", "—": "--", "…": "..."})
#: The tokens that running text joins to the word before, and to the word after.
_JOINS_PREVIOUS = re.compile(r"[.,;:!?%)\]}]+|''?|n't|'(s|re|ve|ll|d|m)|-R[CS]B-", re.IGNORECASE)
_JOINS_NEXT = {"``", "`", "(", "[", "{", "$", "-LCB-", "-LSB-"}


def _as_running_text(words: Sequence[str]) -> list[str]:
    """Each word as an encoder has most often seen it: plainly spelt, and after a space only where prose has one."""
    pieces = []
    for position, word in enumerate(words):
        joined = (
            position == 0 or words[position - 1] in _JOINS_NEXT or _JOINS_PREVIOUS.fullmatch(word.replace("’", "'"))
        )
        plain = _PLAIN_TOKENS.get(word, word).translate(_PLAIN_CHARACTERS)
        # Half of a surrogate pair is no character, and the tokeniser would refuse it.
        pieces.append(("" if joined else " ") + plain.encode(errors="replace").decode())
    return pieces


class Window(NamedTuple):
    """A run of a sentence's subwords that the encoder takes at once, with its special tokens."""

    subwords: Int[np.ndarray, " size"]
    #: The word that each is read for. It is -1 for a special token, and where another window sees more around it.
    words: Int[np.ndarray, " size"]


class Subwords:
    """`tokenizer` is a `tokenizers.Tokenizer`, and `limit` the most positions that the encoder has."""

    def __init__(self, tokenizer: Any, unknown: int, limit: int) -> None:
        self.tokenizer, self.unknown, self.limit = tokenizer, unknown, limit
        tokenizer.no_padding()
        tokenizer.no_truncation()
        framed = tokenizer.encode("a")
        inner = np.flatnonzero(np.array(framed.special_tokens_mask) == 0)
        self._before, self._after = framed.ids[: inner[0]], framed.ids[inner[-1] + 1 :]

    def _encode(self, pieces: Sequence[str]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The subwords of the pieces joined, the piece in which each begins, and the pieces in which none does."""
        # A user's "<s>" or "[SEP]" is text. A copy of the tokeniser forgets this setting, so it is made here.
        self.tokenizer.encode_special_tokens = True
        encoding = self.tokenizer.encode("".join(pieces), add_special_tokens=False)
        ends = np.cumsum(list(map(len, pieces)))
        owners = ends.searchsorted([start for start, _ in encoding.offsets], side="right").clip(max=len(pieces) - 1)
        return np.array(encoding.ids, dtype=np.int64), owners, np.setdiff1d(np.arange(len(pieces)), owners)

    def _split(self, words: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
        """The subwords, and the word of each. A word that the tokeniser drops whole gets the unknown subword."""
        pieces = _as_running_text(words)
        subwords, owners, dropped = self._encode(pieces)
        if len(dropped):
            # One subword may hold two words, as `."` does. A space parts them.
            for position in dropped:
                pieces[position] = f" {pieces[position].lstrip()}"
            subwords, owners, dropped = self._encode(pieces)
        places = owners.searchsorted(dropped)
        return np.insert(subwords, places, self.unknown), np.insert(owners, places, dropped)

    def windows(self, words: Sequence[str]) -> list[Window]:
        """One window, or for a long sentence several that overlap by about half."""
        subwords, owners = self._split(words)
        room = self.limit - len(self._before) - len(self._after)
        last_start = max(0, len(subwords) - room)
        starts = [*range(0, last_start, max(1, room // 2)), last_start]
        # Each subword is read from the window in which it is nearest the middle.
        handovers = [0, *((start + room + following) // 2 for start, following in pairwise(starts)), len(subwords)]
        windows = []
        for start, (first, last) in zip(starts, pairwise(handovers), strict=True):
            framed = np.array([*self._before, *subwords[start : start + room], *self._after], dtype=np.int64)
            read, offset = np.full(len(framed), -1), len(self._before) - start
            read[first + offset : last + offset] = owners[first:last]
            windows.append(Window(framed, read))
        return windows
