"""Prose is split alike from a string and from a file, and each token knows where it was typed."""

import unicodedata
from itertools import pairwise

import conllu
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from torchgram.corpus.formats.columns import write_conllu
from torchgram.corpus.formats.prose import split_prose
from torchgram.corpus.sentence import typed_tokens, typed_words

PIECES = ["The", "dog", "café", "cafe\u0301", "\u1112\u1161\u11ab", "wasn't", "didn’t", "l'ami", "cannot", "$5.50"]
PIECES += [
    "AT&T",
    "a@b.org",
    "👩\u200d🔬",
    "🇹🇷",
    "#\ufe0f\u20e3",
    "so\u00adft",
    "猫",
    "。",
    "।",
    "''",
    "``",
    "--",
    "\r\n",
]
PIECES += [*"\"'“”‘’«».,;?!()[]…—\u00a0\n\r\t", " ", " ", " ", " "]
PROSE = st.lists(st.sampled_from(PIECES), max_size=25).map("".join)
PENN = {"``", "''", "n't", "l'"}.__contains__


def plain(text):
    return unicodedata.normalize("NFC", text).replace("\u00ad", "").replace("’", "'")


@settings(max_examples=200, derandomize=True, deadline=None)
@given(PROSE)
@example('Zoe\u0308 said\r\n"it’s \u0301 ok👍🏽."\r\n\r\nNo.')
def test_offsets_give_each_token_as_typed_and_miss_nothing(text):
    for knows in (None, PENN):
        sentences = split_prose(text, knows)
        offsets = [span for sentence in sentences for span in sentence.offsets]
        typed = [text[start:end] for start, end in offsets]
        assert all(before[1] <= after[0] for before, after in pairwise(offsets))
        assert "".join(typed) == "".join(text.split())
        assert typed == [token for sentence in sentences for token in typed_tokens(sentence)]
        if not knows:
            assert [plain(word) for sentence in sentences for word in sentence.words] == list(map(plain, typed))


def test_a_file_gives_what_a_string_does(reading):
    text = 'Zoe\u0308 said, "It cost\r\n$5.50." We\r\nleft.\r\n\r\n' * 1200
    from_file, from_string = reading(text.encode("utf-8-sig"), format="text"), split_prose(text)
    assert [(sentence.words, sentence.offsets, sentence.text) for sentence in from_file] == [
        (sentence.words, sentence.offsets, sentence.text) for sentence in from_string
    ]
    assert (from_file[0].words[0], from_file[-1].origin[-5:]) == ("Zoë", ":4798")


@pytest.mark.parametrize(
    "expected",
    [
        ["It cost $5.50.", "Nobody paid it."],
        ["Dr. Reed left; Gov. Ito stayed."],
        ['"Why?" Bob asked.', '"Go!"', "We went."],
        ["We left on Jan. 3rd at noon.", "Sept. 21st was wet."],
        ["I loved it 😀.", "So did she ❤️.", "It was great."],
        ["3.1. Results were good."],
        ["Dr. Ayşe İstanbul'a gitti.", "Çok güzeldi!", "Öğrenciler geldi."],
        ["Am 3. Oktober kam z.B. Herr Müller.", "Er sagte: „Gut.“", "Über Nacht blieb er."],
        ["猫在睡觉。", "「好吗？」", "好。"],
        ["राम घर गया।", "सीता आई।"],
        ["ذهب الولد.", "هل جاء؟", "نعم."],
        ["Τι κάνεις;", "Είμαι καλά."],
    ],
    ids=lambda expected: expected[0][:9],
)
def test_sentences_end_at_their_stops_in_several_languages(expected):
    sentences = split_prose(" ".join(expected))
    assert [sentence.text for sentence in sentences] == expected
    assert not any(word[-1] in ".।؟。" for sentence in sentences for word in sentence.words[-2:] if len(word) > 1)


def test_an_emoji_is_parted_from_a_word_and_stays_whole():
    (sentence,) = split_prose("Love it😀 and 👩🏽\u200d🔬too, 1\ufe0f\u20e3")
    assert sentence.words == ("Love", "it", "😀", "and", "👩🏽\u200d🔬", "too", ",", "1\ufe0f\u20e3")
    # This emoji is a letter to Unicode.
    assert split_prose("See \u2139\ufe0f now")[0].words == ("See", "\u2139\ufe0f", "now")


def test_conllu_from_prose_has_the_text_and_its_spacing():
    (sentence,) = split_prose('"It wasn’t\r\nfar," I said.', PENN)
    assert sentence.words[:4] == ('"', "It", "was", "n’t")
    assert [word for word, _ in typed_words(sentence)] == ['"It', "wasn’t", 'far,"', "I", "said."]
    (written,) = conllu.parse(write_conllu(sentence.with_heads([0, *[1] * 9]), sentence, 1))
    assert written.metadata["text"] == '"It wasn’t far," I said.'
    assert [token["form"] for token in written if token["misc"] == {"SpaceAfter": "No"}] == [
        '"',
        "was",
        "far",
        ",",
        "said",
    ]
