"""The pretrained encoder: its subwords and windows, what it refuses, and where its encodings are kept."""

import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from torchgram import TorchgramError
from torchgram.models.treebank.encoder import pretrained
from torchgram.models.treebank.encoder.pretrained import Encoder
from torchgram.models.treebank.encoder.store import Encodings
from torchgram.models.treebank.encoder.subwords import Subwords

AWKWARD = ["\u200b", "🙂", "ᚠᚢᚦ", "-LCB-", "``", "[SEP]", "\ud800", "a b", "x" * 90]


@pytest.fixture(scope="module")
def tiny(encoder):
    return Encoder.fetch(encoder, None, fine_tune=False).eval()


def test_a_word_is_the_mean_of_its_subwords_in_the_librarys_own_model(encoder, monkeypatch):
    import transformers

    monkeypatch.setattr(pretrained, "has_bfloat16", lambda _: False)
    sentences = [["ta", "bodok", "."], ["a"]]
    tokenizer, model = (kind.from_pretrained(encoder) for kind in (transformers.AutoTokenizer, transformers.AutoModel))
    for words, found in zip(sentences, Encoder.fetch(encoder, 2, False).eval()(sentences), strict=True):
        inputs = tokenizer(words, is_split_into_words=True, return_tensors="pt")
        states = torch.stack(model(**inputs, output_hidden_states=True).hidden_states[1:], 2)[0]
        expected = [states[slice(*inputs.word_to_tokens(word))].mean(0) for word in range(len(words))]
        assert_close(found, torch.stack(expected), atol=0.03, rtol=0)


@pytest.mark.parametrize("length", [1, 29, 30, 31, 46, 200])
def test_each_subword_is_read_once_and_far_from_a_cut(tiny, length):
    letters = [chr(ord("a") + word % 26) for word in range(length)]
    windows = tiny._parts[0].windows(letters)
    assert max(len(window.subwords) for window in windows) <= 32
    assert np.concatenate([window.words[window.words >= 0] for window in windows]).tolist() == list(range(length))
    for window in windows:
        for place in np.flatnonzero(window.words >= 0):
            word = window.words[place]
            assert window.subwords[place] == 4 + word % 26
            assert place - 1 >= min(word, 7)
            assert len(window.subwords) - 2 - place >= min(length - 1 - word, 7)


def test_every_token_gets_a_vector_and_special_tokens_are_text(tiny):
    (vectors,) = tiny([AWKWARD])
    assert len(vectors) == len(AWKWARD)
    assert vectors.isfinite().all()
    (window,) = tiny._parts[0].windows(["[SEP]"])
    assert window.subwords.tolist().count(3) == 1
    assert_close(*tiny([["``", "isn’t"], ['"', "isn't"]]))


def test_tokens_reach_the_encoder_as_running_text_and_each_keeps_a_subword():
    from tokenizers import Tokenizer, models, pre_tokenizers, trainers

    prose = 'We said, "It\'s (nearly) $5, isn\'t it" twice. He said "no."'
    tokenizer = Tokenizer(models.BPE())
    tokenizer.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
    tokenizer.train_from_iterator([prose], trainers.BpeTrainer(special_tokens=["<unk>"], show_progress=False))
    assert tokenizer.token_to_id('."')

    def read(tokens):
        (window,) = Subwords(tokenizer, 0, 99).windows(tokens.split())
        assert set(window.words) == set(range(len(tokens.split())))
        return window.subwords.tolist()

    assert read("We said , `` It ’s ( nearly ) $ 5 , is n't it '' twice .") == tokenizer.encode(prose[:-14]).ids
    assert read("We said `` no . ''") == tokenizer.encode('We said "no. "').ids


def test_encodings_past_the_budget_go_to_disk_and_come_back_the_same():
    store, tables = Encodings(), {(str(number),): torch.randn(number + 1, 4, 64) for number in range(10)}
    for words, table in tables.items():
        store.add(words, table, megabytes=0.005)
    assert 0 < sum(table.nbytes for table in store._in_memory.values()) <= 0.005 * 2**20
    assert all(store[words].equal(table.bfloat16()) for words, table in tables.items())


def test_pickled_weights_and_remote_code_are_refused(encoder, tmp_path):
    from safetensors.torch import load_file

    pickled, custom = (Path(shutil.copytree(encoder, tmp_path / name)) for name in ("pickled", "custom"))
    torch.save(load_file(pickled / "model.safetensors"), pickled / "pytorch_model.bin")
    (pickled / "model.safetensors").unlink()
    (custom / "modeling.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    remote = {"model_type": "custom", "auto_map": {"AutoConfig": "modeling.Config", "AutoModel": "modeling.Model"}}
    (custom / "config.json").write_text(json.dumps(remote))
    for folder, cause in (
        (pickled, "safetensors"),
        (custom, "other code is not run"),
        (tmp_path / "none", "no such folder"),
    ):
        with pytest.raises(TorchgramError, match=f"model.encoder=.*{cause}"):
            Encoder.fetch(str(folder), None, False)
    assert not (tmp_path / "ran").exists()
    with pytest.raises(TorchgramError, match="it has 2 layers"):
        Encoder.fetch(encoder, 3, False)


def test_without_the_library_the_message_has_the_install_command(encoder, monkeypatch):
    monkeypatch.setitem(sys.modules, "transformers", None)
    with pytest.raises(TorchgramError, match="run: pip install transformers"):
        Encoder.fetch(encoder, None, False)
