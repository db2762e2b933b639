"""Files that a release wrote must open, whole, in every later one. The fixtures are never remade."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from safetensors import safe_open
from safetensors.torch import save_file

import torchgram
from torchgram import TorchgramError, load, read
from torchgram.models.base import pack
from torchgram.models.io import kinds
from torchgram.models.io.archive import read_archive, write_archive

FOLDERS = sorted((Path(__file__).parents[1] / "fixtures").glob("v*/*"))
each_fixture = pytest.mark.parametrize("folder", FOLDERS, ids=lambda path: f"{path.parent.name}-{path.name}")


def assert_holds(new, old):
    """`new` has all that `old` has. A later release may add keys."""
    if isinstance(old, dict):
        for key in old:
            assert_holds(new[key], old[key])
    elif isinstance(old, list):
        for one, other in zip(new, old, strict=True):
            assert_holds(one, other)
    elif isinstance(old, torch.Tensor):
        assert new.dtype == old.dtype
        assert new.equal(old)
    else:
        assert new == old


def test_every_kind_of_model_and_every_trainer_has_a_fixture():
    configs = Path(__file__).parents[2] / "configs"
    assert {load(folder).kind for folder in FOLDERS} == set(kinds.BUILT_IN)
    assert set(kinds.BUILT_IN) == {"pcfg", *(path.stem for path in (configs / "model").iterdir())}
    runs = [read_archive(folder / "checkpoint.safetensors")["run"] for folder in FOLDERS]
    trainers = {run["settings"]["trainer"]["_target_"].rpartition(".")[2].lower() for run in runs}
    assert trainers == {path.stem for path in (configs / "trainer").iterdir()}


@each_fixture
def test_a_stored_model_opens_whole_and_parses_as_it_did(cli, folder):
    assert_holds(pack(load(folder)), read_archive(folder / "model.safetensors")["model"])
    assert cli("parse", folder, folder / "parses.mrg", "--format", "penn").out == (folder / "parses.mrg").read_text()


@each_fixture
def test_a_stored_checkpoint_resumes_to_the_stored_model(cli, folder):
    shutil.copytree(folder, "run", ignore=shutil.ignore_patterns("model.safetensors"))
    log = cli("train", *(folder / "overrides.txt").read_text().split(), "resume=true", "out=run").err
    assert "resuming after step" in log
    resumed, stored = load("run"), load(folder)
    if isinstance(stored, torchgram.NeuralParser):
        # Its products are in bfloat16 on the processors that have it.
        sentences = read(folder / "parses.mrg")
        torch.testing.assert_close(
            *(model.distribution(sentences).marginals for model in (resumed, stored)), atol=0.2, rtol=0
        )
    elif isinstance(stored, torch.nn.Module):
        # Parameters that do not affect any probability drift with the processor's rounding.
        sentences = read(folder / "parses.mrg")
        assert resumed.score(sentences) == pytest.approx(stored.score(sentences), rel=1e-4)
    else:
        assert resumed.export() == stored.export()


def test_views_and_shared_tensors_are_stored_as_they_look(tmp_path):
    table = torch.arange(12.0).view(3, 4)
    views = {"row": table[1], "turned": table.T, "one": table[:1, 1], "spread": torch.ones(1).expand(3)}
    state = {"table": table, "again": table, **views, "empty": torch.zeros(0), "also empty": torch.zeros(0, 3)}
    write_archive(tmp_path / "file", state)
    assert_holds(read_archive(tmp_path / "file"), state)


@pytest.mark.skipif(sys.platform == "win32", reason="it limits the size of files")
def test_a_model_file_has_the_usual_permissions_and_outlives_a_failed_write(tmp_path):
    import resource

    (plain := tmp_path / "plain").touch()
    write_archive(path := tmp_path / "file", {"table": torch.zeros(3)})
    assert path.stat().st_mode == plain.stat().st_mode
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, limits[1]))
    try:
        with pytest.raises(OSError, match=r"File too large: .*file'"):
            write_archive(path, {"table": torch.zeros(10_000)})
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert read_archive(path)["table"].shape == (3,)
    assert sorted(tmp_path.iterdir()) == [path, plain]


def test_the_table_of_kinds_names_their_classes():
    assert all(getattr(torchgram, name).kind == kind for kind, name in kinds.BUILT_IN.items())


OPEN_EACH_AFRESH = """
import os, sys, torch, traceback
assert "torchgram" not in sys.modules
for folder in sys.argv[1:]:
    if not os.fork():
        try:
            import torchgram
            print(torchgram.load(folder).kind, flush=True)
        except BaseException:
            traceback.print_exc()
        os._exit(0)
    os.wait()
"""


@pytest.mark.skipif(sys.platform == "win32", reason="it forks, to import torch only once")
def test_every_model_opens_in_a_process_that_has_imported_no_other():
    opened = subprocess.run([sys.executable, "-c", OPEN_EACH_AFRESH, *FOLDERS], capture_output=True, text=True)
    assert opened.stdout.split() == [load(folder).kind for folder in FOLDERS], opened.stderr


def damaged_copies(path):
    """The file with one tensor renamed, or with the same bytes under another dtype or shape."""
    with safe_open(path, framework="pt") as file:
        metadata, tensors = file.metadata(), {name: file.get_tensor(name) for name in sorted(file.keys())}
    twins = {torch.float32: torch.int32, torch.float64: torch.int64, torch.int16: torch.float16}
    twins |= {other: dtype for dtype, other in twins.items()} | {torch.bfloat16: torch.int16, torch.uint8: torch.int8}
    # A large model has many tensors of one sort, so its first and last few stand for them.
    for name in dict.fromkeys([*list(tensors)[:3], *list(tensors)[-3:]]):
        tensor, others = tensors[name], {key: table for key, table in tensors.items() if key != name}
        changes = [{name + "_": tensor}, {name: tensor[None]}, {name: tensor.view(twins[tensor.dtype])}]
        if tensor.dim() == 2 and tensor.shape[0] != tensor.shape[1]:
            changes.append({name: tensor.view(tensor.shape[::-1])})
        for change in changes:
            save_file(others | change, "damaged.safetensors", metadata)
            yield name, change


@each_fixture
@pytest.mark.parametrize("saved_again", [False, True])
def test_a_changed_dtype_shape_or_name_is_damage(folder, saved_again, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    path = folder / "model.safetensors"
    if saved_again:
        load(folder).save(path := "again.safetensors")
    for name, change in damaged_copies(path):
        with pytest.raises(TorchgramError, match=r"damaged.safetensors: the model file is damaged"):
            print(name, change, load("damaged.safetensors"))


@pytest.mark.parametrize(
    "keys", [["model"], ["model", "decoder"], ["model", "state", "parameters"], ["run", "history"]]
)
def test_a_missing_key_is_damage_to_the_commands(cli, keys):
    folder = shutil.copytree(FOLDERS[0].with_name("scfg"), Path("run"), ignore=shutil.ignore_patterns("model.*"))
    inner = archive = read_archive(path := folder / "checkpoint.safetensors")
    for key in keys[:-1]:
        inner = inner[key]
    del inner[keys[-1]]
    write_archive(path, archive)
    resume = ["train", *(folder / "overrides.txt").read_text().split(), "resume=true", "out=run"]
    for command in [resume] if keys[0] == "run" else [resume, ["export", path]]:
        assert "is damaged" in cli(*command, status=2).err
