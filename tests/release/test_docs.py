"""The manual's examples run, and its links lead somewhere."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
#: Their shell examples need only generated data, and are run as they stand.
SELF_CONTAINED = ("commands.md", "scoring.md")


def pages(language):
    found = [(page, re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)) for page in PAGES]
    return [pytest.param(page, blocks, id=page.name) for page, blocks in found if blocks]


@pytest.mark.parametrize(("page", "blocks"), pages("python"))
def test_python_examples_run(page, blocks, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for block in blocks:
        exec(compile(block, str(page), "exec"), names)
    assert any(getattr(each, "__module__", "").startswith("torchgram") for each in names.values())


@pytest.mark.parametrize(("page", "blocks"), [each for each in pages("sh") if each.id in SELF_CONTAINED])
def test_shell_examples_run(page, blocks, tmp_path):
    script = f'torchgram() {{ {shlex.quote(sys.executable)} -m torchgram "$@"; }}\n' + "".join(blocks)
    done = subprocess.run(["bash", "-eo", "pipefail", "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "non_crossing" in done.stdout


@pytest.mark.parametrize(("page", "blocks"), pages("sh"))
def test_training_commands_have_valid_settings(page, blocks, cli, monkeypatch):
    """Most need corpora or minutes, so only their configs are checked. Plug-ins have a test of their own."""
    checked = []
    monkeypatch.setattr("torchgram.runs.run.train", lambda config, *_: checked.append(config))
    for command in re.findall(r"torchgram (train .*)", "".join(blocks).replace("\\\n", "")):
        words = shlex.split(command, comments=True)
        if not {"--config-dir", "--cfg", "resume=true"} & set(words):
            checked.clear()
            cli(*(word for word in words if not word.startswith(("hydra/launcher", "hydra.launcher"))))
            assert checked, command


@pytest.mark.parametrize("page", PAGES, ids=lambda page: os.path.relpath(page, ROOT))
def test_links_lead_somewhere(page):
    prose = re.sub(r"^```.*?^```", "", page.read_text("utf-8"), flags=re.M | re.S)
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings], file
