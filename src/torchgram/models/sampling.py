"""Generating sentences from a grammar."""

import logging
import random
from collections.abc import Callable, Sequence
from functools import cache
from itertools import accumulate

from torchgram.corpus.formats.document import LENGTH_LIMIT
from torchgram.corpus.sentence import Bracket, Sentence
from torchgram.errors import TorchgramError
from torchgram.models.notation import Rule, Terminal

log = logging.getLogger(__name__)

_PATIENCE = 1000


def draw_sentences(draw: Callable[[], Sentence | None], count: int) -> list[Sentence]:
    """Call `draw` until it has given `count` sentences. It gives None for one past `LENGTH_LIMIT`."""
    sentences: list[Sentence] = []
    redrawn = 0
    while len(sentences) < count:
        if sentence := draw():
            sentences.append(sentence)
        elif (redrawn := redrawn + 1) >= _PATIENCE * (len(sentences) + 1):
            raise TorchgramError(
                f"the grammar almost never ends a sentence within {LENGTH_LIMIT} tokens; is it trained?"
            )
    if redrawn:
        log.warning("%d derivations did not end within %d tokens and were drawn again", redrawn, LENGTH_LIMIT)
    return sentences


def sample_trees(
    start: str, rules: Callable[[str], Sequence[Rule]], count: int, generator: random.Random
) -> list[Sentence]:
    @cache
    def cumulative(parent: str) -> list[float]:
        return list(accumulate(rule.probability for rule in rules(parent)))

    def draw() -> Sentence | None:
        words: list[str] = []
        brackets: list[Bracket] = []
        # A number stands for the end of that bracket.
        agenda: list[str | Terminal | int] = [start]
        promised = 1
        while agenda:
            item = agenda.pop()
            if isinstance(item, int):
                brackets[item] = brackets[item]._replace(end=len(words))
            elif isinstance(item, Terminal):
                words.append(item.text)
            elif promised > LENGTH_LIMIT or not rules(item):
                return None
            else:
                (rule,) = generator.choices(rules(item), cum_weights=cumulative(item))
                promised += len(rule.children) - 1
                agenda += [len(brackets), *reversed(rule.children)]
                brackets.append(Bracket(len(words), 0, item))
        return with_preterminals(Sentence(tuple(words), brackets=tuple(brackets)))

    return draw_sentences(draw, count)


def with_preterminals(tree: Sentence) -> Sentence:
    """Make each untagged word's innermost one-word bracket its tag; X where it has none."""
    innermost = {start: number for number, (start, end, _) in enumerate(tree.brackets) if end - start == 1}
    tags = tuple(tree.brackets[innermost[at]].label if at in innermost else "X" for at in range(len(tree)))
    used = set(innermost.values())
    phrases = tuple(each for number, each in enumerate(tree.brackets) if number not in used) or tree.brackets[:1]
    return Sentence(tree.words, tags, phrases, origin=tree.origin)
