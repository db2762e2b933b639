"""The examples of docs/python.md."""

import re
import shlex
from pathlib import Path

PAGE = (Path(__file__).parents[1] / "docs" / "python.md").read_text("utf-8")


def section(title):
    return PAGE.split(f"\n## {title}\n")[1].split("\n## ")[0]


def blocks(text, language):
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.M | re.S)


def write_files(text, folder):
    """Saves the files that the text shows, and gives the arguments of its commands."""
    for name, content in re.findall(r"`(\S+)`:\n\n```\w+\n(.*?)^```", text, re.M | re.S):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(content)
    return [shlex.split(line)[1:] for line in blocks(text, "sh")[0].splitlines() if line.startswith("torchgram ")]
