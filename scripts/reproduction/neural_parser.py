"""The parser on a pretrained encoder: from whole, few and partial trees, and as a teacher of the grammar."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import torchgram
from reproduction import RUNS, Row, corpus, train
from torchgram import Sentence
from torchgram.corpus.punctuation import word_positions

COMPARISON: list[tuple[str, str, list[str]]] = []
_RECIPE = ("experiment=neural_parser", "score_train=0")
_ENGLISH = "model.encoder=FacebookAI/roberta-base"
_TREEBANKS = {"English-Atis": "en_atis", "Turkish-IMST": "tr_imst"}
_UDPIPE_2 = {"English-Atis": "94.5", "Turkish-IMST": "73.6"}


def _written(name: str, trees: Sequence[Sentence]) -> Path:
    path = RUNS / "neural_parser" / f"{name}.mrg"
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("".join(f"{tree}\n" for tree in trees), encoding="utf-8")
    return path


def _on_wsj(name: str, result: str, *overrides: str) -> Row:
    test = _written("test", [sentence for sentence in torchgram.read("wsj_sample:test") if len(sentence) <= 40])
    (run,) = train(f"neural_parser/{name}", *overrides, f"data.test={test}")
    scores = "{labelled_f1:.1f} / {tagging_accuracy:.1f}".format(**run["test"])
    return Row(
        f"WSJ-40, {result}: labelled F1 / tags", "", scores, "", "", f"{run['train']['total_sentences']:,} trees"
    )


def whole(tuned: bool = False) -> Row:
    name = "tuned" if tuned else "frozen"
    return _on_wsj(name, name, *_RECIPE, _ENGLISH, "data.train=wsj_sample:train", f"model.fine_tune={tuned}")


def few() -> Row:
    trees = _written("few", torchgram.read("wsj_sample:fit")[:300])
    return _on_wsj("few", "from the first 300 trees", *_RECIPE, _ENGLISH, f"data.train={trees}")


def partial() -> Row:
    data = ("data.train=wsj_sample:train", "data.keep_brackets=0.25")
    return _on_wsj("partial", "with 25% of the brackets", *_RECIPE, _ENGLISH, *data)


def dependencies(name: str, tuned: bool = False) -> Row:
    parts = (
        f"data.{part}=" + corpus(f"ud/{name}/{_TREEBANKS[name]}-ud-{part}.conllu") for part in ("train", "dev", "test")
    )
    kind = "tuned" if tuned else "frozen"
    (run,) = train(f"neural_parser/{name}_{kind}", *_RECIPE, *parts, f"model.fine_tune={tuned}")
    scores = "{uas:.1f} / {las:.1f}".format(**run["test"])
    return Row(
        f"UD {name}, {kind}: UAS / LAS", f"UDPipe 2: LAS {_UDPIPE_2[name]}", scores, "", "", "the standard splits"
    )


def taught() -> Row:
    """The grammar, on the treebank and the frozen parser's trees of other text."""
    path = RUNS / "neural_parser" / "taught.mrg"
    if not path.exists():
        # The two corpora spell brackets and case differently, so only the letters and digits are compared.
        def letters(sentence: Sentence) -> str:
            return "".join(word.lower() for word in sentence.words if word.isalnum())

        in_sample = set(map(letters, torchgram.read(["wsj_sample:train", "wsj_sample:test"])))
        text = [sentence for sentence in torchgram.read("conll2000") if letters(sentence) not in in_sample]
        _written("taught", torchgram.load(RUNS / "neural_parser/frozen/0").parse(text))
    overrides = ("experiment=parser", "score_train=0", f"data.train=[wsj_sample:train,{path}]")
    return _on_wsj("grammar", "`experiment=parser` taught on CoNLL-2000", *overrides)


def student() -> Row:
    """Two epochs on the parses of `experiment=raw_text`, so that no tree is seen."""
    (run,) = train("raw_text/wsj", "experiment=raw_text", "data.train=[wsj_sample:fit,conll2000]")
    teacher = torchgram.load(run["folder"])
    parses = teacher.parse([Sentence(tree.words) for tree in torchgram.read("wsj_sample:fit")])
    trees = [Sentence(parse.words, None, [(start, end, "X") for start, end, _ in parse.brackets]) for parse in parses]
    data = f"data.train={_written('student', trees)}"
    (run,) = train("neural_parser/student", *_RECIPE, _ENGLISH, data, "trainer.epochs=2")
    test = [tree for tree in torchgram.read("wsj_sample:test") if 2 <= len(word_positions(tree)) <= 40]
    ours, baseline = (
        torchgram.evaluate(test, model.parse(test), convention="unsupervised")["sentence_f1"]
        for model in (torchgram.load(run["folder"]), teacher)
    )
    result = "WSJ, as a student of `experiment=raw_text`: sentence F1"
    return Row(result, "", f"{ours:.1f}", f"its teacher {baseline:.1f}", "", f"{len(trees):,} sentences and no tree")


def rows() -> Iterator[Row]:
    yield from (whole(), few(), partial(), taught(), student())
    yield from map(dependencies, _TREEBANKS)
    yield from (whole(tuned=True), dependencies("Turkish-IMST", tuned=True))
