"""Grammars as textbooks write them, against the same ones in NLTK's notation and against regular expressions."""

import itertools
import math
import random
import re

import pytest

from torchgram import PCFG, Sentence, TorchgramError, load

PLAIN = "S -> D N\nD -> 'the' |\nN -> 'dog' | \"o'clock\" | '1'"


def rules(text):
    return {rule[:2]: rule.probability for rule in PCFG.from_text(text, "g").written}


@pytest.mark.parametrize(
    "text",
    [
        *(PLAIN.replace("->", arrow) for arrow in ("→", "⟶", "-->", "::=")),
        PLAIN.replace(" -> ", "→"),
        'S -> D N\nD -> ‘the’ | ε\nN -> “dog” | "o\'clock" | ‘1’',
    ],
)
def test_other_spellings_give_the_same_grammar(text):
    assert rules(text) == rules(PLAIN)


def test_a_grammar_with_no_quotes_has_its_symbols_without_rules_for_words(caplog):
    assert rules("E -> E + T | T\nT -> T * F | id | ( E )") == rules(
        "E -> E '+' T | T\nT -> T '*' 'F' | 'id' | '(' E ')'"
    )
    assert "read as words: F, +, *, id, ( and 1 more" in caplog.text


def test_a_symbol_that_has_rules_is_never_read_as_anything_else():
    text = "S -> (A) A* ε B\n(A) -> 'a'\nA* -> 'b'\nε -> 'c'\nA -> 'd'"
    assert ("S", ("(A)", "A*", "ε", "B")) in rules(text)


def test_optional_symbols_share_their_rules_probability():
    found = rules("S -> (A) (A) B [0.8] | A [0.2]\nA -> 'a' [1]\nB -> 'b' [1]")
    expected = {"AAB": 0.2, "AB": 0.4, "B": 0.2, "A": 0.2}
    assert {"".join(side): value for (parent, side), value in found.items() if parent == "S"} == pytest.approx(expected)


@pytest.mark.parametrize("seed", range(8))
def test_optional_and_repeated_symbols_have_the_language_of_a_regular_expression(seed, tmp_path):
    forms = {"{}": "", "({})": "?", "{}?": "?", "{}*": "*", "{}+": "+", "({}+)": "*", "({})*": "*", "({})+": "+"}
    generator = random.Random(seed)
    parts = [(generator.choice("AB"), form) for form in generator.sample(sorted(forms), 3)]
    model = PCFG.from_text(f"S -> {' '.join(form.format(name) for name, form in parts)}\nA -> a\nB -> b")
    model.save(tmp_path / "model")
    strings = [words for length in range(1, 6) for words in itertools.product("ab", repeat=length)]
    pattern = "".join(name.lower() + forms[form] for name, form in parts)
    scores = load(tmp_path / "model").score(map(Sentence, strings))
    assert [score > -math.inf for score in scores] == [bool(re.fullmatch(pattern, "".join(words))) for words in strings]


@pytest.mark.parametrize(
    ("text", "note"),
    [
        ("S -> NP\nNP -> 'a' | Np NP", r"g:2: no rules for Np \(did you mean NP\?\)"),
        ("S -> 'a' | Verbs | Nuon\nNoun -> 'b'", r"g:1: no rules for Verbs, Nuon \(did you mean Noun\?\)"),
        ("S -> 'a' | Nuon\nNoun -> 'b'", r"g:2: the start symbol S never leads to Noun \(did you mean Nuon\?\)"),
        ("S -> Det dog\nDet -> the, a", r"the word 'the,' has a comma in it; .* part them with \|"),
        ("S -> Nuon runs\nNoun -> b", r"read as words: Nuon \(did you mean Noun\?\), runs"),
        ("<s> ::= <nuon> runs\n<noun> ::= b", r"no rules for <nuon> \(did you mean <noun>\?\)"),
        ("S -> 'a' | b", "no rules for b; a terminal needs quotes"),
        ("S -> 'a' | A\nA -> 'b' B\nB -> A 'c'", "g:2: nothing can be derived from A, B"),
        ("S -> (S) S | ε", "no words at all; if its parentheses are meant as words, quote them"),
        ("NP -> N N | N\nN -> 'a' | 'b'\nS -> NP NP", "start symbol NP reaches only 4 of the 5 rules.*%start"),
    ],
)
def test_a_slip_gets_the_advice_that_mends_it(text, note, caplog):
    rules(text)
    assert re.search(note, caplog.text)


def test_groups_past_those_that_are_written_out_get_helpers_that_no_tree_shows():
    model = PCFG.from_text("S -> " + "(A | 'b') " * 14 + "\nA -> 'a'")
    sentence = Sentence(list("ab" * 7))
    assert len(model.written) < 1100
    for grammar in (model, PCFG.from_text(model.export())):
        assert grammar.score([sentence]) == pytest.approx([14 * math.log(0.5)])
        assert str(grammar.parse([sentence])[0]) == "(S" + " (A a) (X b)" * 7 + ")"


def test_too_many_rules_are_refused(monkeypatch):
    monkeypatch.setattr("torchgram.models.grammars.written.notation.RULE_LIMIT", 4)
    with pytest.raises(TorchgramError, match=r"g:2: .*limit of 4 rules"):
        rules("A -> 'a'\nS -> (A) 'b' (A)")
    monkeypatch.setattr("torchgram.models.grammars.written.notation.RULE_LIMIT", 5)
    with pytest.raises(TorchgramError, match=r"g:4: .*limit of 5 rules"):
        rules("A -> 'a'\nS -> (A) 'b'\nS -> (A) 'c'\nS -> (A) 'd'")
