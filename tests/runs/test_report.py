"""What a report says of a grammar: its symbols, its arcs, its confusions and its restarts."""

import json
import re
from pathlib import Path

import nltk
import pytest

from torchgram import PCFG, SCFG, Sentence, Vocabulary, evaluate, load
from torchgram.evaluation.labelled import confusions
from torchgram.runs.report.symbols import heat_maps, symbol_table, with_symbol_comments
from torchgram.runs.symbols import arc_counts, measure_symbols


def trees(*texts):
    return [Sentence.from_nltk(nltk.Tree.fromstring(text)) for text in texts]


GOLD = trees(
    "(S (NP (DT the) (NN dog)) (VB ran))",
    "(S (NP (DT the) (NN dog)) (VB sat))",
    "(S (DT a) (VP (JJ dog) (VB ran)))",
)
GRAMMAR = "T -> P V [1]\nP -> D 'dog' [1]\nD -> 'the' [0.5] | 'a' [0.5]\nV -> 'ran' [0.5] | 'sat' [0.5]"


def test_a_symbol_has_its_uses_its_phrases_and_its_nearest_gold_label():
    table = symbol_table(measure_symbols(PCFG.from_text(GRAMMAR), GOLD))
    rows = {row[0]: row[1:] for row in table.rows}
    assert list(rows) == ["P", "T", "D", "V"]
    assert rows["P"] == ["3", "2.0", "NP 67%", "the dog (2) · a dog (1)"]
    assert rows["V"] == ["3", "1.0", "VB 100%", "ran (2) · sat (1)"]
    raw = symbol_table(measure_symbols(PCFG.from_text(GRAMMAR), [Sentence(tree.words) for tree in GOLD]))
    assert raw.rows[0] == ["P", "3", "2.0", "the dog (2) · a dog (1)"]


def test_the_symbols_above_tags_are_counted_and_the_model_is_unchanged():
    model = SCFG(Vocabulary.build(GOLD), 3)
    rows = measure_symbols(model, GOLD)["symbols"]["rows"]
    # A binary tree over three tokens has five nodes.
    assert sum(row["uses"] for row in rows) == 5 * len(GOLD)
    assert {token for row in rows for phrase, _ in row["typical"] for token in phrase} <= {"DT", "NN", "JJ", "VB"}
    assert model.vocabulary.tokens == "tags"


@pytest.mark.parametrize("word", ["a\nS -> 'b' [1]", "a\u2028b", "\\", "-> '#'"])
def test_no_word_can_escape_from_the_comments(word):
    row = {"symbol": "P", "uses": 1, "mean_length": 1, "gold_label": None, "gold_share": None, "typical": [[[word], 1]]}
    text = with_symbol_comments(GRAMMAR, {"symbols": {"sentences": 1, "rows": [row]}})
    assert text != GRAMMAR
    assert nltk.PCFG.fromstring(text).productions() == nltk.PCFG.fromstring(GRAMMAR).productions()
    assert PCFG.from_text(text).export() == PCFG.from_text(GRAMMAR).export()


def test_heat_maps_count_dependents_by_side():
    parses = [Sentence(["D", "N", "V", "N"], heads=[2, 3, 0, 3]), Sentence(["N", "V"], heads=[2, 0])]
    left, right = (
        {(head, own.dependents[at]): cell.text for head, row in own.rows for at, cell in enumerate(row) if cell.text}
        for own in heat_maps({"symbols": {"arcs": arc_counts(parses)}})
    )
    assert left == {("N", "D"): "33", ("V", "N"): "100"}
    assert right == {("V", "N"): "50", ("ROOT", "V"): "100"}


def test_confusions_are_wrong_labels_on_right_spans_or_arcs():
    guess = "(S (ADJP (DT the) (JJ dog)) (VB {}))"
    rows = confusions(GOLD, trees(guess.format("ran"), guess.format("sat"), guess.format("ran")))
    assert [list(row.values()) for row in rows] == [
        ["phrase", "NP", "ADJP", 2, ["the dog"]],
        ["tag", "NN", "JJ", 2, ["dog"]],
    ]
    gold = Sentence(["we", "saw", "it"], heads=[2, 0, 2], relations=["nsubj", "root", "obj"])
    parse = Sentence(gold.words, heads=[3, 0, 2], relations=["det", "root", "obl:tmod"])
    assert [list(row.values()) for row in confusions([gold], [parse])] == [["relation", "obj", "obl", 1, ["it"]]]


def test_a_run_marks_the_restart_that_it_kept_and_exports_its_symbols(cli):
    settings = ("data=palindrome", "data.max_length=6", "model.nonterminals=3", "trainer.iterations=2")
    log = cli("train", *settings, "trainer.restarts=9", "out=run").err
    page = Path("run/report.html").read_text("utf-8")
    assert set(re.findall(r"restart (\d) \(kept\)", page)) == set(re.findall(r"kept restart (\d)", log)) != set()
    assert "the other 8" in page
    exported = cli("export", "run").out
    comments = exported.removesuffix(load("run").export())
    assert all(line.startswith("# ") for line in comments.strip().split("\n"))
    for row in json.loads(Path("run/metrics.json").read_text("utf-8"))["symbols"]["rows"]:
        assert re.search(rf"^# {row['symbol']} +{row['uses']} ", comments, re.M)
    assert page.count("Counted in the parses") == 1


def test_sharing_only_the_start_symbol_with_the_gold_gives_no_labelled_scores():
    for induced in ("(S (S (DT the) (NN dog)) (VB ran))", "(S (N1 (DT the) (NN dog)) (VB ran))"):
        assert "labelled_f1" not in evaluate(GOLD[:1], trees(induced))
    assert evaluate(GOLD[:1], GOLD[:1])["labelled_f1"] == 100


def test_a_report_shortens_long_confusions_and_says_when_its_scores_are_of_training_sentences(cli):
    words = " ".join(f"(NN w{number})" for number in range(9))
    Path("train.mrg").write_text("".join(f"(S ({label} {words}) (VB ran))\n" for label in ("NP", "NP", "NP", "ADJP")))
    settings = ("experiment=parser", "data.train=train.mrg", "model.members=1", "trainer.iterations=1")
    caution = "These are training sentences"
    assert caution in " ".join(cli("train", *settings, "out=run").out.split())
    assert ">w0 w1 w2 w3 … w7 w8</td>" in Path("run/report.html").read_text("utf-8")
    assert caution not in " ".join(cli("train", *settings, "data.test=train.mrg", "out=tested").out.split())


def test_the_drawn_parses_are_those_with_gold_trees(cli):
    Path("text.txt").write_text("the dog saw a dog\n" * 20)
    Path("tree.mrg").write_text("(S (NP (DT a) (NN dog)) (VP (VB saw) (NP (DT the) (NN dog))))\n")
    settings = ("data.tokens=words", "model.nonterminals=2", "trainer.iterations=1", "trainer.restarts=1")
    cli("train", "data.train=[text.txt,tree.mrg]", *settings, "score_train=0", "out=run")
    (example,) = json.loads(Path("run/metrics.json").read_text("utf-8"))["examples"]
    assert example["gold"]["words"] == ["a", "dog", "saw", "the", "dog"]
