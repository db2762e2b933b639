"""Naming the symbols that can be in no sentence: those that are undefined, derive nothing or cannot be reached."""

import logging
from collections import defaultdict
from collections.abc import Collection, Sequence

from torchgram.corpus.generation import Terminal
from torchgram.errors import TorchgramError, suggestion
from torchgram.models.grammars.rules import Rule, deriving, is_helper
from torchgram.models.grammars.written.notation.source import some

log = logging.getLogger(__name__)

#: How many symbols of each kind are named. Finding the nearest spelling takes a pass over all the names.
_NAMED = 5


def nearest(symbol: str, known: Collection[str]) -> str:
    """A hint at the known name that was meant, or nothing."""
    folded = symbol.casefold()
    alike = sorted(name for name in known if name.casefold() == folded)
    return f" (did you mean {alike[0]}?)" if alike else suggestion(symbol, known)


def _with_hints(symbols: Sequence[str], known: Collection[str]) -> str:
    return some([*(symbol + nearest(symbol, known) for symbol in symbols[:_NAMED]), *symbols[_NAMED:]], _NAMED)


def note_words(name: str, words: Collection[str], defined: Collection[str]) -> None:
    """Say which symbols of a grammar without quotes were read as words."""
    if not words:
        return
    # A capital is the likeliest sign of a nonterminal whose rules were forgotten.
    capitals = [word for word in words if word[0].isupper()]
    hinted = [word + nearest(word, defined) for word in capitals[:_NAMED]]
    listed = some([*hinted, *capitals[_NAMED:], *(word for word in words if not word[0].isupper())], _NAMED)
    log.warning("%s has no quotes, so the symbols that have no rules are read as words: %s", name, listed)
    if with_comma := [word for word in words if word.endswith(",") and word != ","]:
        log.warning(
            "%s: the word %r has a comma in it; to give a choice of words, part them with |", name, with_comma[0]
        )


def _reached(start: str, below: dict[str, set[str]]) -> set[str]:
    reached, order = {start}, [start]
    for parent in order:
        new = below.get(parent, set()) - reached
        order += new
        reached |= new
    return reached


def check_symbols(name: str, rules: Sequence[Rule], lines: Sequence[int], start: str, named_start: bool) -> None:
    """These are warnings, since the rest of the grammar has its meaning all the same."""
    defined_on: dict[str, int] = {}
    children: dict[str, set[str | Terminal]] = defaultdict(set)
    for rule, line in zip(rules, lines, strict=True):
        defined_on.setdefault(rule.parent, line)
        children[rule.parent].update(rule.children)
    if start not in defined_on:
        raise TorchgramError(f"{name}: the start symbol {start} has no rules{nearest(start, defined_on)}")
    below = {parent: {child for child in found if isinstance(child, str)} for parent, found in children.items()}
    if undefined := set().union(*below.values()) - below.keys():
        used_on: dict[str, int] = {}
        for rule, line in zip(rules, lines, strict=True):
            used_on |= {str(child): line for child in rule.children if child in undefined and child not in used_on}
        first = next(iter(used_on))
        advice = "a terminal needs quotes" if first.islower() else "add rules, or quotes for a terminal"
        log.warning("%s:%d: no rules for %s; %s", name, used_on[first], _with_hints([*used_on], defined_on), advice)
    shown = [parent for parent in defined_on if not is_helper(parent)]
    productive = deriving([rule for rule in rules if rule.probability > 0], empty=False)
    if barren := [parent for parent in shown if parent not in productive]:
        log.warning(
            "%s:%d: nothing can be derived from %s: each rule needs a symbol that has no rules, or that never ends",
            *(name, defined_on[barren[0]], some(barren)),
        )
    elif all(len(below[parent]) == len(found) for parent, found in children.items()):
        log.warning("%s has no words at all; if its parentheses are meant as words, quote them: '(' and ')'", name)
    reached = _reached(start, below)
    if unreached := [parent for parent in shown if parent not in reached]:
        listed = _with_hints(unreached, undefined)
        log.warning("%s:%d: the start symbol %s never leads to %s", name, defined_on[unreached[0]], start, listed)
        usable = len([rule for rule in rules if rule.parent in reached])
        # The first rule's parent is hardly meant as the start if it is part of a phrase that it cannot reach.
        part_of_another = not named_start and any(start in below[parent] for parent in unreached)
        if part_of_another or 2 * usable < len(rules):
            log.warning(
                "%s: the start symbol %s reaches only %d of the %d rules; to name another, add a line %%start SYMBOL",
                *(name, start, usable, len(rules)),
            )
