import json
import random
from collections import Counter
from dataclasses import replace
from pathlib import Path

import pytest
import reference_tbl
from hypothesis import given, settings
from hypothesis import strategies as st

import torchgram
from torchgram import SCFG, TBL, Sentence, Task, TorchgramError, TransformationList, Vocabulary, evaluate
from torchgram.corpus.brackets import random_spans
from torchgram.corpus.noise import add_tag_noise
from torchgram.models.base import pack, unpack
from torchgram.trainers.tbl.parses import Parses
from torchgram.trainers.tbl.search import Search

pytestmark = pytest.mark.usefixtures("undrawn")

OBJECTIVES = ("non_crossing", "f1")


def treebank(seed, size=20, tags="AB,.", longest=12):
    """Random tags under random trees that lack some of their brackets."""
    generator, sentences = random.Random(seed), []
    for _ in range(size):
        tokens = generator.choices(tags, k=generator.randint(2, longest))
        spans = random_spans(len(tokens), generator)
        kept = [spans[0], *(span for span in spans[1:] if generator.random() < 0.8)]
        sentences.append(Sentence(tokens, tokens, tuple(kept)))
    return sentences


def trained(train, dev=(), start="right", **options):
    model = TransformationList(Vocabulary.build(train), start=start)
    TBL(**options).fit(model, train, dev)
    return model


@settings(max_examples=20)
@given(st.integers(0, 10**6), st.sampled_from(OBJECTIVES), st.sampled_from(["right", "left", "random"]))
def test_the_incremental_learner_finds_the_rules_of_one_that_rescores_everything(seed, objective, start):
    train = treebank(seed, size=7, tags="AB.")
    expected = reference_tbl.learn(TransformationList(Vocabulary.build(train), start=start), train, objective)
    assert trained(train, start=start, objective=objective).rules == expected


@given(st.integers(0, 10**6), st.sampled_from(["right", "left", "random"]))
def test_every_gain_stays_exact_in_long_sentences_whatever_rules_are_applied(seed, start):
    train, generator = treebank(seed, size=2, tags="ABCDEF", longest=40), random.Random(seed)
    parses = Parses(TransformationList(Vocabulary.build(train), start=start), train, "papers")
    search = Search(parses, "non_crossing")
    for rule in generator.choices(search._rules, k=20):
        search.update(parses.apply(rule))
        assert search._totals == Search(parses, "non_crossing")._totals


@pytest.mark.parametrize("convention", ["papers", "unsupervised"])
def test_the_history_has_the_scores_of_the_model_after_each_rule(convention):
    splits = {"train": treebank(0), "dev": treebank(1), "test": treebank(2, tags="ABC,.")}
    model = TransformationList(Vocabulary.build(splits["train"]))
    for step in TBL(prune=True).steps(model, Task(*splits.values(), convention=convention)):
        assert step.values["rules"] == len(model.rules)
        for name, gold in splits.items():
            scores = evaluate(gold, model.parse(gold), convention=convention)
            assert [step.values[f"{name}_{each}"] for each in OBJECTIVES] == [scores[each] for each in OBJECTIVES]
    assert step.values["pruned"] > 0


def test_limits_cut_the_list_short():
    train = treebank(3)
    rules = trained(train).rules
    first_small = next(number for number, rule in enumerate(rules) if rule.gain < 2)
    assert first_small > 2
    assert trained(train, min_gain=2).rules == rules[:first_small]
    assert trained(train, iterations=2).rules == rules[:2]
    assert trained(train, iterations=0).rules == []


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_pruning_drops_what_parsing_without_each_rule_shows_to_be_harmful(objective):
    train, dev = treebank(4, size=30), treebank(5)
    model = trained(train, objective=objective)
    learned = len(model.rules)
    for number in reversed(range(learned)):
        rules, before = model.rules, evaluate(dev, model.parse(dev))[objective]
        model.rules = rules[:number] + rules[number + 1 :]
        if evaluate(dev, model.parse(dev))[objective] <= before:
            model.rules = rules
    assert 0 < len(model.rules) < learned
    assert trained(train, dev, objective=objective, prune=True).rules == model.rules


@pytest.mark.parametrize("prune", [False, True])
def test_resuming_from_any_step_ends_as_the_whole_run_does(prune):
    trainer, task = TBL(prune=prune), Task(treebank(6, size=10), treebank(7))
    whole = TransformationList(Vocabulary.build(task.train), start="random", seed=5)
    steps = [(step.values, pack(whole), json.dumps(step.state())) for step in trainer.steps(whole, task)]
    for done, (_, packed, state) in enumerate(steps, 1):
        model, resumed = unpack(packed), replace(task, state=json.loads(state), findings=[])
        assert [step.values for step in trainer.steps(model, resumed)] == [values for values, *_ in steps[done:]]
        assert (model.rules, resumed.findings) == (whole.rules, task.findings)


def test_a_post_processor_starts_from_its_bases_parses_without_seeing_gold_trees(tmp_path):
    train = treebank(8)
    base = SCFG(Vocabulary.build(train), nonterminals=3)
    model = TransformationList.starting_from(base)
    assert [each.spans for each in model.parse(train)] == [each.spans for each in base.parse(train)]
    history = TBL().fit(model, train)
    assert history[0]["train_f1"] == evaluate(train, base.parse(train))["f1"]
    assert history[-1]["train_f1"] == evaluate(train, model.parse(train))["f1"] > history[0]["train_f1"]
    model.save(tmp_path / "model.safetensors")
    assert torchgram.load(tmp_path / "model.safetensors").parse(train) == model.parse(train)


def test_post_processing_a_written_grammar_that_is_flat_and_fails_on_some_sentences(cli):
    Path("flat.pcfg").write_text("S -> P 'a' 'a' '.' [1.0]\nP -> 'b' 'b' [1.0]\n")
    Path("train.mrg").write_text("(S (P (T b) (T b)) (T a) (T a) (. .))\n(S (P (T a) (T b)) (T a) (. .))\n")
    arguments = ["trainer=tbl", "model.init=flat.pcfg", "data.train=train.mrg", "data.tokens=words"]
    assert "start right-branching" in cli("train", *arguments, "trainer.iterations=0", "out=run").err
    Path("flat.pcfg").unlink()
    parses = torchgram.load("run").parse(torchgram.read("train.mrg"))
    assert [reference_tbl.parsed(each) for each in parses] == [(((0, 1), (2, 3)), 4), ((0, (1, 2)), 3)]


def test_a_run_can_be_extended_or_started_from(cli):
    cli("train", "trainer=tbl", "out=whole")
    cli("train", "trainer=tbl", "trainer.iterations=1", "out=short")
    cli("train", "trainer=tbl", "model.init=short", "out=continued")
    assert cli("export", "short").out != cli("export", "whole").out
    cli("train", "resume=true", "trainer.iterations=500", "out=short")
    assert cli("export", "short").out == cli("export", "continued").out == cli("export", "whole").out


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("data.keep_brackets=0", "learns from brackets"),
        ("trainer.prune=true", "set data.dev"),
        ("trainer.min_gain=0", "at least 1"),
        ("model.start=middle", "one of right, left, random"),
    ],
)
def test_refusals(cli, override, message):
    assert message in cli("train", "trainer=tbl", override, "out=run", status=2).err


def test_sentences_without_trees_are_left_out_with_a_warning(caplog):
    train = treebank(9)
    assert trained([*train, Sentence(("A", "B", "A"), ("A", "B", "A"))]).rules == trained(train).rules
    assert "1 training sentences have no brackets" in caplog.text


@given(st.integers(0, 10**6))
def test_tag_noise_changes_its_share_of_the_tags_and_keeps_their_counts(seed):
    clean = treebank(0, size=100, tags="AABCDEFGH")
    noisy = add_tag_noise(clean, 0.2, seed)
    old, new = ([tag for each in corpus for tag in each.tags] for corpus in (clean, noisy))
    assert Counter(old) == Counter(new)
    assert sum(one != other for one, other in zip(old, new, strict=True)) == round(0.2 * len(old))
    assert [(each.words, each.brackets) for each in noisy] == [(each.words, each.brackets) for each in clean]


def test_tag_noise_refuses_what_it_cannot_do():
    with pytest.raises(TorchgramError, match="cannot keep the tag distribution"):
        add_tag_noise(treebank(0, tags="A"), 0.5, 0)
    with pytest.raises(TorchgramError, match="needs tags"):
        add_tag_noise([Sentence(("a", "b"))], 0.5, 0)


def test_tag_noise_in_a_run_reaches_the_training_tags_alone(cli):
    Path("trees.mrg").write_text("".join(f"{each}\n" for each in treebank(10, tags="ABCD.")))
    arguments = ["train", "experiment=brill_noise", "data.train=trees.mrg", "data.test=trees.mrg"]
    cli(*arguments, "out=run")
    last = json.loads(Path("run/history.jsonl").read_text().splitlines()[-1])
    clean = torchgram.read("trees.mrg")
    assert last["train_f1"] != last["test_f1"] == evaluate(clean, torchgram.load("run").parse(clean))["f1"]


def up_to(length, splits):
    return [[each for each in split if 2 <= len(each) <= length] for split in splits]


def test_wsj_gives_the_papers_first_five_rules(wsj):
    model = trained(up_to(15, wsj)[0][:250], iterations=5)
    assert [rule.describe(model.vocabulary.symbols) for rule in model.rules] == [
        "Delete a left parenthesis to the left of NN",
        "Delete a left parenthesis to the left of NNS",
        "Delete a left parenthesis between NNP and NNP",
        "Delete a left parenthesis to the right of DT",
        "Add a right parenthesis to the left of ,",
    ]


@pytest.mark.parametrize(("length", "size", "accuracy"), [(15, 250, 88.1), (20, 250, 86.2), (15, None, 90.5)])
def test_accuracy_on_wsj(wsj, length, size, accuracy):
    train, test = up_to(length, wsj)
    assert evaluate(test, trained(train[:size]).parse(test))["non_crossing"] >= accuracy


def test_accuracy_on_atis(cli, data):
    cli("train", "experiment=brill_atis", f"data.folder={data / 'ud/English-Atis'}", "out=run")
    assert json.loads(Path("run/metrics.json").read_text())["test"]["non_crossing"] >= 91.1


def test_the_first_model_keeps_within_the_post_processors_memory():
    train = treebank(0, size=2)
    model = TransformationList.starting_from(SCFG(Vocabulary.build(train), 2))
    model.memory = 7
    model.parse(train)
    assert model.base.memory == 7
