"""The parser's terminals: frequent words, and classes for all others, learned from the treebank's rare words.

A word's *key* is its shape and then its letters from the last to the first. A class is a beginning that several
rare words' keys share: a shape and a suffix. So the classes form a tree, with `<unk>` at its root.
"""

from bisect import bisect_left
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from itertools import chain
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from torchgram.corpus.sentence import Sentence
from torchgram.corpus.vocabulary import UNKNOWN, Vocabulary
from torchgram.models.treebank.annotation import UNLABELLED, given_tags
from torchgram.models.treebank.latent.forms import LONGEST_AFFIX, Form, forms_of
from torchgram.models.treebank.latent.tagger import Tagger

#: The fewest tokens that make a word a terminal, and the fewest rare words that make a class.
_KNOWN_TOKENS, _CLASS_WORDS = 2, 6
#: The most tokens of a word that is evidence about unknown ones.
_AFFIX_TOKENS = 10
#: In guessing tags: how many words a shorter affix is worth, how many tokens the guess is worth beside a word's own
#: tags, and the weight of its prefix beside its suffix.
_SHORTER_AFFIX, _GUESS_TOKENS, _PREFIX_WEIGHT = 4.0, 0.5, 0.5
#: The weight of the tagger's opinion, which partly repeats what the grammars know.
_TAGGER_WEIGHT = 0.5
#: So many sentences' tags are scored at once. Each distinct word among them is looked at only once.
_SCORED_TOGETHER = 1000
_CACHED_FORMS = 1 << 15


class _Affixes:
    """The tags of the words whose keys begin in a given way. Sorted keys make each such set a run."""

    def __init__(self, keys: Sequence[str], tags: Float[np.ndarray, "words tags"]) -> None:
        order = sorted(range(len(keys)), key=keys.__getitem__)
        self.keys = [keys[word] for word in order]
        self.before = np.concatenate([np.zeros((1, tags.shape[1])), tags[order].cumsum(0)])

    def guess(
        self, affixes: Sequence[Sequence[str]], prior: Float[np.ndarray, " tags"]
    ) -> Float[np.ndarray, "forms tags"]:
        """P(tag | affix) for each form's affixes, where each estimate is the prior of the next longer (Brants 2000)."""
        # For each affix that some word has, its row among the guesses. Row 0 is the prior.
        rows, longest = dict[str, int](), []
        # For each row, its affix's depth, the row of the next shorter affix, and its run of keys.
        runs = [(0, 0, 0, len(self.keys))]
        for of_form in affixes:
            row = 0
            for affix in of_form:
                if affix not in rows:
                    depth, _, first, last = runs[row]
                    first = bisect_left(self.keys, affix, first, last)
                    last = bisect_left(self.keys, affix + "\U0010ffff", first, last)
                    if first == last:
                        break
                    rows[affix] = len(runs)
                    runs.append((depth + 1, row, first, last))
                row = rows[affix]
            longest.append(row)
        depths, shorter, firsts, lasts = np.array(runs).T
        guesses = np.tile(prior, (len(runs), 1))
        for depth in range(1, depths.max() + 1):
            level = np.flatnonzero(depths == depth)
            tags = self.before[lasts[level]] - self.before[firsts[level]] + _SHORTER_AFFIX * guesses[shorter[level]]
            guesses[level] = tags / (lasts[level] - firsts[level] + _SHORTER_AFFIX)[:, None]
        return guesses[longest]


class Pairs(NamedTuple):
    """The (terminal, tag) pairs that training saw, and those of their ancestors, in order of terminal."""

    terminal: Int[np.ndarray, " pairs"]
    tag: Int[np.ndarray, " pairs"]
    tokens: Float[np.ndarray, " pairs"]
    #: The pair of the same tag at the class above.
    parent: Int[np.ndarray, " pairs"]
    #: The pair itself, or else that of the terminal's nearest ancestor that has the tag.
    nearest: Int[np.ndarray, "terminals tags"]
    #: Where the pairs of each depth of class begin, then where those of words do, and then their end.
    levels: list[int]


@dataclass(frozen=True, eq=False, kw_only=True)
class Lexicon(Vocabulary):
    """Its symbols are the classes, shortest first, and then the words."""

    tags: tuple[str, ...]
    #: How often each form had each tag.
    counts: Counter[tuple[Form, str]] = field(repr=False)
    #: The terminal of each class, by the beginning of its keys, and of each frequent word.
    classes: dict[str, int] = field(repr=False)
    words: dict[str, int] = field(repr=False)
    tagger: Tagger = field(default_factory=Tagger, repr=False)

    @staticmethod
    def count(vocabulary: Vocabulary, sentences: Sequence[Sentence]) -> Counter[tuple[Form, str]]:
        """A repeated sentence counts once, or its rare words would seem frequent. A treebank without tags has one."""
        distinct = {(tuple(forms_of(vocabulary, sentence)), tuple(given_tags(sentence))) for sentence in sentences}
        pairs = [pair for forms, tags in distinct for pair in zip(forms, tags, strict=True)]
        return Counter((form, tag) for form, tag in pairs if tag) or Counter((form, UNLABELLED) for form, _ in pairs)

    @classmethod
    def of(cls, vocabulary: Vocabulary, counts: Counter[tuple[Form, str]]) -> Self:
        counts = Counter(dict(sorted(counts.items())))
        tokens: Counter[str] = Counter()
        for (form, _), count in counts.items():
            tokens[form.text] += count
        words = [text for text in tokens if tokens[text] >= _KNOWN_TOKENS and vocabulary.number(text)]
        rare = tokens.keys() - words
        shared = Counter(chain.from_iterable(map(Form.suffixes, {form for form, _ in counts if form.text in rare})))
        classes = [
            "",
            *sorted((key for key in shared if shared[key] >= _CLASS_WORDS), key=lambda key: (_depth(key), key)),
        ]
        names = [f"<{shape}|{backwards[::-1]}>" for shape, _, backwards in (key.partition(" ") for key in classes[1:])]
        return cls(
            (UNKNOWN, *names, *words),
            "words",
            vocabulary.punctuation,
            vocabulary.lowercase,
            vocabulary.fold_digits,
            tags=tuple(sorted({tag for _, tag in counts})),
            counts=counts,
            classes={key: number for number, key in enumerate(classes)},
            words={text: number for number, text in enumerate(words, len(classes))},
        )

    def with_tagger(self, sentences: Sequence[Sentence], seed: int) -> Self:
        tags = [self.tag_numbers.get(tag or "", -1) for sentence in sentences for tag in given_tags(sentence)]
        return replace(self, tagger=Tagger.trained(list(map(self.forms, sentences)), tags, len(self.tags), seed))

    def __post_init__(self) -> None:
        # A bounded cache keeps memory constant however many new words a stream brings.
        object.__setattr__(self, "terminal", lru_cache(_CACHED_FORMS)(self.terminal))

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "terminal"}

    def forms(self, sentence: Sentence) -> list[Form]:
        return forms_of(self, sentence)

    def _class(self, form: Form) -> int:
        key = form.key
        while key not in self.classes:
            key = key[:-1]
        return self.classes[key]

    def terminal(self, form: Form) -> int:
        """The word, or the same in lower case if its capitals say little, or else its longest class."""
        lowered = self.words.get(form.text.lower()) if form.initial or form.text.isupper() else None
        return self.words.get(form.text) or lowered or self._class(form)

    def number(self, token: str) -> int:
        return self.terminal(Form(self._normalize(token), False))

    def encode(self, sentence: Sentence) -> list[int]:
        return list(map(self.terminal, self.forms(sentence)))

    @cached_property
    def tag_numbers(self) -> dict[str, int]:
        return {tag: number for number, tag in enumerate(self.tags)}

    def _tag_counts(self, rows: Sequence[int], size: int) -> Float[np.ndarray, "size tags"]:
        """The sums of `counts`, with each of its entries in one of these rows."""
        table, tags = np.zeros((size, len(self.tags))), [self.tag_numbers[tag] for _, tag in self.counts]
        np.add.at(table, (rows, tags), list(self.counts.values()))
        return table

    @cached_property
    def pairs(self) -> Pairs:
        tokens = self._tag_counts([self.terminal(form) for form, _ in self.counts], len(self))
        above = [self.classes[key[:-1] if _depth(key) > 1 else ""] for key in self.classes]
        parent = np.array(above + [self._class(Form(text, False)) for text in self.words])
        depths = [*map(_depth, self.classes), *[LONGEST_AFFIX + 2] * len(self.words)]
        levels = np.split(np.arange(len(self)), np.flatnonzero(np.diff(depths)) + 1)
        present = tokens > 0
        for level in reversed(levels):
            np.logical_or.at(present, parent[level], present[level])
        terminal, tag = present.nonzero()
        nearest = present.cumsum().reshape(present.shape) - 1
        for level in levels[1:]:
            nearest[level] = np.where(present[level], nearest[level], nearest[parent[level]])
        firsts = [*(level[0] for level in levels if level[0] < len(self.classes)), len(self.classes), len(self)]
        bounds = np.searchsorted(terminal, firsts).tolist()
        return Pairs(terminal, tag, tokens[present], nearest[parent[terminal], tag], nearest, bounds)

    @cached_property
    def _word_tags(self) -> dict[str, Float[np.ndarray, " tags"]]:
        numbers: dict[str, int] = {}
        words = [numbers.setdefault(form.text, len(numbers)) for form, _ in self.counts]
        return dict(zip(numbers, self._tag_counts(words, len(numbers)), strict=True))

    def frequency(self, token: str) -> float:
        tags = self._word_tags.get(self._normalize(token))
        return 0 if tags is None else float(tags.sum())

    @cached_property
    def _guessers(self) -> tuple[_Affixes, _Affixes, np.ndarray, np.ndarray]:
        """Rare words' tags by suffix and by prefix, the tags of rare words as a whole, and those of all tokens."""
        forms = list(dict.fromkeys(form for form, _ in self.counts))
        counts = np.array([self._word_tags[form.text] for form in forms])
        rare = np.flatnonzero(counts.sum(1) <= _AFFIX_TOKENS)
        shares = counts[rare] / counts[rare].sum(1, keepdims=True)
        overall = self._tag_counts([0] * len(self.counts), 1)[0]
        overall /= overall.sum()
        by_suffix = _Affixes([forms[at].key for at in rare], shares)
        by_prefix = _Affixes([forms[at].letters for at in rare], shares)
        return by_suffix, by_prefix, (shares.sum(0) + overall) / (len(rare) + 1), overall

    def tag_scores(self, sentences: Sequence[Sentence]) -> Iterator[Float[np.ndarray, "length tags"]]:
        """What each tag scores at each token in parsing: the word's own odds, and the tagger's opinion in context."""
        for first in range(0, len(sentences), _SCORED_TOGETHER):
            texts, numbers = list(map(self.forms, sentences[first : first + _SCORED_TOGETHER])), dict[Form, int]()
            tokens = [numbers.setdefault(form, len(numbers)) for forms in texts for form in forms]
            scores = self._tag_odds(list(numbers))[tokens] + _TAGGER_WEIGHT * self.tagger.log_probabilities(texts)
            yield from np.split(scores, np.cumsum(list(map(len, texts)))[:-1])

    def _tag_odds(self, forms: Sequence[Form]) -> Float[np.ndarray, "forms tags"]:
        """log P(tag | word) - log P(tag), which is finite for every word and tag."""
        by_suffix, by_prefix, prior, overall = self._guessers
        guesses = by_suffix.guess([form.suffixes() for form in forms], prior)
        guesses *= (by_prefix.guess([form.prefixes() for form in forms], prior) / prior) ** _PREFIX_WEIGHT
        guesses /= guesses.sum(1, keepdims=True)
        unseen = np.zeros(len(self.tags))
        lowered = [text.lower() if initial or (text.isupper() and len(text) > 1) else "" for text, initial in forms]
        in_lower_case, as_written = (
            np.array([self._word_tags.get(text, unseen) for text in texts])
            for texts in (lowered, (form.text for form in forms))
        )
        # The word in lower case is only one piece of evidence, however frequent it is.
        for seen in (in_lower_case / in_lower_case.sum(1, keepdims=True).clip(1), as_written):
            guesses = (seen + _GUESS_TOKENS * guesses) / (seen.sum(1, keepdims=True) + _GUESS_TOKENS)
        return np.log(guesses / overall).astype(np.float32)


def _depth(key: str) -> int:
    """How far a class is below `<unk>`: 1 for a shape, and 1 more for each letter of its suffix."""
    return len(key.partition(" ")[2]) + 1 if key else 0
