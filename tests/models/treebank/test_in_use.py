"""The treebank parsers inside a program, and in an annotator's round of correcting and retraining."""

import copy
import json
import unicodedata
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from html.parser import HTMLParser
from pathlib import Path

import conllu
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from toy_treebank import treebank

import torchgram
from torchgram import NeuralParser, Sentence, Stepwise, Supervised, TorchgramError, Vocabulary, evaluate
from torchgram.corpus.writing import write_sentence

TEXT = "Ta bodok grasim, na “pidok”.\r\n\r\nBodok  pidim!"
PIECES = [
    "ta",
    "Bodok",
    "é",
    "e\u0301",
    "🙂",
    "👩\u200d🔬",
    " ",
    " ",
    "\r\n",
    ".",
    ",",
    '"',
    "“",
    "n’t",
    "—",
    "(",
    "...",
    "''",
]


@given(st.lists(st.sampled_from(PIECES), max_size=12).map("".join))
def test_offsets_give_each_token_as_typed_and_nothing_is_lost(trained_parser, text):
    parses = trained_parser("grammar", False).parse_text(text)
    typed = [text[start:end] for parse in parses for start, end in parse.offsets]
    assert [unicodedata.normalize("NFC", token) for token in typed] == [
        word for parse in parses for word in parse.words
    ]
    assert "".join(typed) == "".join(text.split())


def test_python_and_the_command_agree_and_json_reads_back(cli, parser):
    parser.save("model.safetensors")
    Path("text").write_bytes(TEXT.encode())
    printed = cli("parse", "model.safetensors", "text", "--input-format=text", "--format=json").out
    Path("parses.json").write_text(printed, encoding="utf-8")
    parses = parser.parse_text(TEXT)
    for parse, back, record in zip(
        parses, torchgram.read("parses.json"), map(json.loads, printed.splitlines()), strict=True
    ):
        assert (back.words, back.tags, back.spans, back.heads) == (parse.words, parse.tags, parse.spans, parse.heads)
        assert (back.offsets, back.relations) == (parse.offsets, parse.relations)
        assert record["confidence"] == pytest.approx(parse.confidence, abs=1e-3)
        found = record.get("arc_probabilities") or [phrase["probability"] for phrase in record["phrases"]]
        assert found == pytest.approx(parse.probabilities.arcs or list(parse.probabilities.phrases.values()), abs=1e-3)
    ranked = cli(
        "parse", "model.safetensors", "text", "--input-format=text", "--top=3", "--distinct", "--format=penn"
    ).out
    for parse, block in zip(parses, ranked.strip().split("\n\n"), strict=True):
        trees = [line.split("\t")[1] for line in block.splitlines()]
        assert (trees[0], len(trees)) == (str(parse), 3)


def test_conllu_keeps_the_text_and_has_the_confidence_of_its_latest_parse(cli, trained_parser):
    trained_parser("grammar", True).save("model.safetensors")
    Path("text").write_bytes(TEXT.encode())
    Path("first").write_text(cli("parse", "model.safetensors", "text", "--input-format=text").out, encoding="utf-8")
    first = conllu.parse(Path("first").read_text(encoding="utf-8"))[0]
    assert first.metadata["text"] == "Ta bodok grasim, na “pidok”."
    assert len(first.metadata["arc_probabilities"].split()) == len(first)
    again = cli("parse", "model.safetensors", "first", "--respect-heads").out
    assert again.count("# confidence") == 2
    assert float(conllu.parse(again)[0].metadata["confidence"]) > float(first.metadata["confidence"])


def test_a_corrected_head_stands_and_the_rest_are_found(cli, trained_parser):
    given = Sentence(["ta", "bodok", "grasim", "pidok"], heads=[4, None, None, None], relations=["obj", "_", "_", "_"])
    Path("given").write_text(write_sentence(given, "conllu", 1))
    for kind in ("grammar", "neural"):
        trained_parser(kind, True).save("model.safetensors")
        for flags, head in (([], 2), (["--respect-heads"], 4)):
            (parse,) = conllu.parse(cli("parse", "model.safetensors", "given", *flags).out)
            assert [token["head"] for token in parse].count(0) == 1
            assert parse[0]["head"] == head


def test_a_network_gives_xpos_and_features_only_where_the_treebank_had_them(encoder, tmp_path):
    rows = ["1\tab\t_\tDET\t_\t_\t2\tdet\t_\t_", "2\tcd\t_\tNOUN\t_\tCase=Nom|Number=Sing\t0\troot\t_\t_"]
    for xpos in ("_", "NN"):
        (tmp_path / "train").write_text(("\n".join(rows).replace("NOUN\t_", f"NOUN\t{xpos}") + "\n\n") * 4)
        train = torchgram.read(tmp_path / "train")
        model = NeuralParser(Vocabulary.build(train, tokens="words"), encoder, hidden=16)
        Supervised(epochs=20, learning_rate=0.03).fit(model, train)
        # By way of JSON, as in an annotator's round.
        (tmp_path / "parse").write_text(write_sentence(model.parse_text("ab cd")[0], "json", 1))
        first, second = conllu.parse(write_sentence(torchgram.read(tmp_path / "parse")[0], "conllu", 1))[0]
        assert (first["feats"], second["feats"]) == (None, {"Case": "Nom", "Number": "Sing"})
        assert (second["upos"], second["xpos"] or "_") == ("NOUN", xpos)


def test_a_given_root_relation_makes_the_root_and_one_word_is_certain(trained_parser):
    given = Sentence(["ta", "bodok", "grasim"], heads=[2, None, None], relations=["_", "root", "_"])
    model = trained_parser("grammar", True)
    assert model.parse([given], respect_heads=True)[0].heads == (2, 0, 2)
    assert model.parse([Sentence(["ta"])])[0].confidence == 1


def test_a_misspelt_tag_does_not_move_the_others_to_another_column(tmp_path):
    (tmp_path / "given").write_text("1\ta\t_\tCONJ\tConj\t_\t2\tcc\t_\t_\n2\tb\t_\t_\tVerb\t_\t0\troot\t_\t_\n")
    (source,) = torchgram.read(tmp_path / "given")
    (written,) = conllu.parse(write_sentence(replace(source, tags=("CONJ", "VERB")), "conllu", 1, source))
    assert [(token["upos"], token["xpos"]) for token in written] == [("CONJ", "Conj"), ("VERB", "Verb")]


def test_a_column_with_the_name_of_one_of_ours_is_kept(cli, trained_parser):
    trained_parser("grammar", False).save("model.safetensors")
    Path("table.csv").write_text("sentence,confidence\nta bodok grasim,high\n")
    assert json.loads(cli("parse", "model.safetensors", "table.csv", "--format=json").out)["confidence_input"] == "high"


def test_an_unseen_tag_stands_and_replaced_tags_get_a_note(cli, trained_parser):
    trained_parser("grammar", False).save("model.safetensors")
    Path("text").write_text("ta/D bodok/NEW grasim/V\n")
    respected = cli("parse", "model.safetensors", "text", "--respect-tags")
    assert "(NP (D ta) (NEW bodok))" in respected.out
    assert "do not guide the parse (1; first: 'NEW', text:1)" in respected.err
    assert "replace 1 of the input's; --respect-tags" in cli("parse", "model.safetensors", "text").err
    assert "--distinct gives different trees" in cli("parse", "model.safetensors", "text", "--top=2").err


@pytest.mark.parametrize("kind", ["grammar", "neural"])
def test_an_annotators_likely_slips_are_kept_with_a_warning(trained_parser, kind, caplog):
    words, tags = ["ta", "bodok", "grasim"], ["D", "N", "V"]
    phrases, arcs = trained_parser(kind, False), trained_parser(kind, True)
    phrases.parse(treebank(20), respect_brackets=True)
    phrases.parse(treebank(20, heads=True), respect_brackets=True)
    arcs.parse(treebank(20, heads=True), respect_heads=True)
    assert "never had" not in caplog.text
    assert "roots" not in caplog.text
    (parse,) = phrases.parse([Sentence(words, tags, [(0, 2, "PN")], origin="mine:3")], respect_brackets=True)
    assert (0, 2, "PN") in parse.brackets
    assert (
        "labels that the treebank never had are kept, but do not guide the parse (1; first: 'PN', mine:3)"
        in caplog.text
    )
    slips = Sentence(words, tags, heads=[2, 0, 0], relations=["dte", "root", "root"], origin="mine:7")
    (parse,) = arcs.parse([slips], respect_heads=True)
    assert (parse.heads, parse.relations) == (slips.heads, slips.relations)
    assert "(1; first: 'dte', mine:7)" in caplog.text
    assert "several roots, and keep them all (first: mine:7)" in caplog.text


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.texts = [], []
        self.handle_starttag, self.handle_data = lambda tag, _: self.tags.append(tag), self.texts.append
        self.feed(text)


@pytest.mark.parametrize("heads", [None, [2, 0]])
def test_users_text_stays_text(cli, heads):
    words, label = ["<script>alert(1)</script>", "\x1b[2J\u2028&amp;"], "<img>"
    record = {
        "tokens": words,
        "tags": [label, "B"],
        "heads": heads,
        "phrases": [{"start": 0, "end": 2, "label": label}],
    }
    Path("trees.json").write_text(f"{json.dumps(record)}\n" * 2)
    printed = {format: cli("convert", "trees.json", "--format", format).out for format in ("html", "tree", "json")}
    page = Page(printed["html"])
    assert (page.tags.count("figure"), page.tags.count("title"), {"script", "img"} & set(page.tags)) == (2, 1, set())
    assert {words[0], label} <= set(page.texts)
    assert not any("\x1b" in text for text in printed.values())
    assert [json.loads(line)["tokens"] for line in printed["json"].splitlines()] == [words, words]


def test_threads_may_share_a_model(parser):
    sentences = treebank(24, seed=2)
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda sentence: parser.parse([sentence])[0], sentences))
    assert found == parser.parse(sentences)


def test_parsing_follows_any_change_of_the_parameters(trained_parser):
    model, sentences = copy.deepcopy(trained_parser("grammar", False)), treebank(5)
    before = model.parse(sentences)
    for table in model.parameters():
        table.data.add_(20 * torch.randn_like(table).tanh())
    assert model.parse(sentences) == copy.deepcopy(model).parse(sentences) != before


def test_a_few_more_sentences_do_not_wreck_a_parser_and_what_it_cannot_learn_is_named(parser, caplog):
    heads, model = parser.structure == "dependency", copy.deepcopy(parser)
    test, measure = treebank(40, seed=1, heads=heads), "las" if heads else "labelled_f1"
    few = [tree for tree in treebank(60, seed=3, heads=heads) if len(tree) == 2][:3]
    few[0] = replace(few[0], tags=("NEW", *few[0].tags[1:]))
    (Supervised() if model.kind == "neural_parser" else Stepwise(iterations=3)).fit(model, few)
    assert evaluate(test, model.parse(test))[measure] > evaluate(test, parser.parse(test))[measure] - 3
    assert "cannot learn tags that its first treebank lacked (NEW)" in caplog.text
    assert getattr(model, "temperature", None) == getattr(parser, "temperature", None)
    assert "these 6 will change it little" in caplog.text


def test_what_is_no_string_is_refused_and_a_long_sentence_is_flat(trained_parser, caplog):
    model = trained_parser("grammar", False)
    with pytest.raises(TorchgramError, match="takes one string, not list"):
        model.parse_text(["ta bodok"])
    assert [parse.unparsed for parse in model.parse_text("Ta " * 401 + "\n\nBodok pidim.")] == [True, False]
    assert "more than 400 tokens" in caplog.text


@pytest.mark.parametrize("heads", [False, True])
def test_the_spacy_component_sets_what_parse_text_gives(trained_parser, heads, tmp_path):
    spacy = pytest.importorskip("spacy")
    model, nlp, text = trained_parser("grammar", heads), spacy.blank("xx"), "\nTa  bodok grasim pidok.\n\nBodok pidim!"
    model.save(tmp_path / "model.safetensors")
    nlp.add_pipe("torchgram", config={"model": str(tmp_path / "model.safetensors")})
    doc, empty = nlp.pipe([text, " "])
    assert not empty.spans["parses"]
    assert len(list(doc.sents)) == 2
    for span, parse in zip(doc.spans["parses"], model.parse_text(text), strict=True):
        words = [token for token in span if not token.is_space]
        assert [(token.text, token.tag_) for token in words] == list(zip(parse.words, parse.tags, strict=True))
        assert span._.confidence == pytest.approx(parse.confidence, abs=1e-4)
        if heads:
            assert tuple(0 if token.dep_ == "ROOT" else words.index(token.head) + 1 for token in words) == parse.heads
        else:
            phrases = [(phrase.start_char, phrase.end_char, phrase.label_) for phrase in doc.spans["phrases"]]
            assert all(
                (parse.offsets[start][0], parse.offsets[end - 1][1], label) in phrases
                for start, end, label in parse.brackets
            )
