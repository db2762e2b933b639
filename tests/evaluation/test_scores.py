import json
import random
import re
import subprocess
import sys
from pathlib import Path

import pytest
from enumeration import random_brackets
from scipy import stats

from torchgram import Sentence, TorchgramError, evaluate
from torchgram.evaluation.baselines import baseline_parses
from torchgram.evaluation.bootstrap import intervals, paired_test
from torchgram.evaluation.scores import sentence_counts

GOLD = "(S (NP (D a) (J b) (N c)) (VP (V d) (N e)) (. .))\n(S (N f) (V g))\n(S (N h))\n"
PARSES = "(X (X (X (D a) (J b)) (X (N c) (V d))) (X (N e) (. .)))\n(X (N f) (V g))\n(X (N h))\n"


@pytest.fixture
def files(cli):
    Path("gold").write_text(GOLD)
    Path("parses").write_text(PARSES)


def test_the_papers_convention_by_hand(cli, files):
    # Of five spans, (2, 4), (0, 4) and (4, 6) cross; only the whole sentences match.
    scores = json.loads(cli("eval", "gold", "parses", "--json").out)
    expected = {"non_crossing": 50, "precision": 100 / 3, "recall": 50, "f1": 40, "sentence_f1": 75, "mean_crossing": 1}
    expected |= {"crossing_0": 200 / 3, "crossing_1": 200 / 3, "crossing_2": 200 / 3, "sentences": 3}
    assert {name: scores[name] for name in expected} == pytest.approx(expected)
    assert "convention: papers" in cli("eval", "gold", "parses").out


def test_the_unsupervised_convention_by_hand(cli, files):
    # The first has {0-2, 2-4, 0-4} against {0-3, 3-5}; the second has nothing on either side; the third is skipped.
    scores = json.loads(cli("eval", "gold", "parses", "--json", "--convention", "unsupervised").out)
    assert (scores["sentences"], scores["f1"], scores["sentence_f1"]) == (2, 0, 50)
    assert scores["non_crossing"] == pytest.approx(100 / 3)


def test_attachment_and_its_baselines():
    gold = [Sentence(list("abcd")).with_heads([2, 0, 4, 2])]
    scores = evaluate(gold, [gold[0].with_heads([0, 1, 4, 2])])
    assert (scores["attachment"], scores["undirected_attachment"]) == (50, 75)
    baselines = baseline_parses(gold, heads=True)
    assert [evaluate(gold, baselines[name])["attachment"] for name in ("left_neighbor", "right_neighbor")] == [0, 50]
    assert baselines["right_branching"][0].spans == {(0, 4), (1, 4), (2, 4)}
    assert baselines["left_branching"][0].spans == {(0, 4), (0, 3), (0, 2)}
    assert len(baselines["random"][0].spans) == 3


@pytest.mark.parametrize(
    ("parses", "message"),
    [
        (PARSES.replace("(V g)", "(V z)"), r"sentence 2 \(gold:2 and parses:2\): 'g' against 'z'"),
        (PARSES.replace(" (V g)", ""), "sentence 2 .*2 tokens against 1"),
        (PARSES.replace("(X (N h))\n", ""), "3 gold sentences against 2.*gold:3"),
    ],
)
def test_files_that_do_not_line_up_are_not_scored(cli, files, parses, message):
    Path("parses").write_text(parses)
    result = cli("eval", "gold", "parses", status=2)
    assert re.search(message, result.err)
    assert not result.out


def test_gold_text_without_trees_is_refused():
    with pytest.raises(TorchgramError, match="no brackets or heads"):
        evaluate([Sentence(["a", "b"])], [Sentence(["a", "b"])])


def test_the_bootstrap_agrees_with_the_t_distribution():
    generator = random.Random(0)
    gold, one, other = (
        [Sentence(["w"] * 6, None, random_brackets(6, generator, 1)) for _ in range(300)] for _ in range(3)
    )
    rows, others = sentence_counts(gold, one), sentence_counts(gold, other)
    ours, theirs = ([100 * row["sentence_f1"] for row in each] for each in (rows, others))
    assert intervals(rows, 3000, 0)["sentence_f1"] == pytest.approx(
        stats.ttest_1samp(ours, 0).confidence_interval(), abs=0.3
    )
    assert paired_test(rows, others, 3000, 0)["sentence_f1"]["p"] == pytest.approx(
        stats.ttest_rel(ours, theirs).pvalue, abs=0.04
    )
    assert paired_test(rows, rows, 100, 0)["f1"]["p"] == 1
    assert paired_test(sentence_counts(gold, gold), rows, 999, 0)["f1"]["p"] == 0.001


def test_the_paired_test_on_the_command_line(cli, files):
    assert re.search(
        r"f1 +100.00 +100.00 to 100.00 +40.00 +\+60.00", cli("eval", "gold", "gold", "--against", "parses").out
    )


def test_evalb_by_hand(cli):
    Path("gold").write_text("(TOP (S (NP-SBJ (N a)) (PRT (R b)) (. .)))\n(S (N c) (N d))\n(S (N e))\n")
    Path("test").write_text("(S (VP (N a)) (ADVP (J b) (. .)))\n(())\n(S (N x))\n")
    for labelled, recall in ((1, 200 / 3), (0, 100)):
        Path("prm").write_text(f"LABELED {labelled}\nDELETE_LABEL TOP\nDELETE_LABEL .\nEQ_LABEL ADVP PRT\n")
        scores = json.loads(cli("eval", "gold", "test", "--evalb", "prm", "--json").out)
        names = ("recall", "tagging_accuracy", "sentences", "skipped_sentences", "error_sentences")
        assert [scores[name] for name in names] == pytest.approx([recall, 50, 1, 1, 1])
    Path("prm").write_text("LABELED 1\nCOLOUR red\n")
    assert "prm:2" in cli("eval", "gold", "test", "--evalb", "prm", status=2).err


def test_evalb_gives_its_own_samples_figures(cli, data):
    gold, test, parameters, expected = (data / f"evalb/sample.{suffix}" for suffix in ("gld", "tst", "prm", "rsl"))
    ours = [
        line for line in cli("eval", gold, test, "--evalb", parameters).out.splitlines()[1:] if "FMeasure" not in line
    ]
    theirs = expected.read_text().splitlines()
    assert ours == theirs[theirs.index("=== Summary ===") :]


@pytest.mark.parametrize("arguments", [["--help"], ["train", "--help"], ["eval", "gold", "parses"]])
def test_help_and_eval_import_nothing_heavy(files, arguments):
    check = "import sys, torchgram.cli as c; sys.exit(c.run(sys.argv[1:]) or len({'torch', 'nltk'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", check, *arguments], capture_output=True).returncode == 0


def test_final_punctuation_is_attached_high_in_a_baseline_of_its_own():
    quoted = Sentence(["he", ",", "too", "ran", ".", "''"])
    assert baseline_parses([quoted])["punctuation_high"][0].spans == {(0, 6), (0, 5), (0, 4), (1, 4), (2, 4)}
    assert "punctuation_high" not in baseline_parses([Sentence(["he", ",", "too", "ran"])])
