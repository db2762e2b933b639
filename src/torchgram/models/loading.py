"""Opening whatever may stand for a model: a run's folder, a model file or a written grammar."""

import logging
import os
from pathlib import Path

from torchgram.chart.modes import default_modes
from torchgram.corpus.reading.sources import decode
from torchgram.errors import TorchgramError
from torchgram.files import expand_home
from torchgram.models.base import Model, unpack_file
from torchgram.models.io import kinds
from torchgram.models.io.archive import read_archive

log = logging.getLogger(__name__)

MODEL_FILE = "model.safetensors"


def is_archive(path: Path) -> bool:
    with path.open("rb") as file:
        return path.suffix == ".safetensors" or file.read(9)[4:] == b"\0\0\0\0{"


def _grammar_text(path: Path, encoding: str | None) -> str:
    """UTF-8 is tried first, since a command has one --encoding for its grammar and for its text."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise TorchgramError(f"{path}: {error.strerror}") from None
    try:
        return decode(data, str(path))
    except TorchgramError:
        return decode(data, str(path), encoding)


@default_modes
def load(path: str | os.PathLike[str], *, encoding: str | None = None) -> Model:
    """Open a model, on the CPU.

    Args:
        path: A run's folder, a model file, a checkpoint, or a written grammar.
        encoding: That of a grammar which is not in UTF-8.

    Examples:
        >>> train = torchgram.read("palindrome:train")[:20]
        >>> torchgram.SCFG(torchgram.Vocabulary.build(train), 4).save("model.safetensors")
        >>> torchgram.load("model.safetensors").symbols
        ['S', 'N1', 'N2', 'N3']
    """
    path = expand_home(path)
    if path.is_dir():
        if not (path / MODEL_FILE).exists():
            raise TorchgramError(f"{path}: no {MODEL_FILE} in this folder; is it a finished run's, and not a sweep's?")
        path /= MODEL_FILE
    if not path.exists():
        raise TorchgramError(f"{path}: no such model file, run folder or grammar")
    # A pipe can be read only once, and only a grammar comes through one.
    if not (path.is_file() and is_archive(path)):
        if path.name == "grammar.txt" and path.with_name(MODEL_FILE).exists():
            log.warning(
                "%s may leave out much of the run's model; to use it all, name the folder %s", path, path.parent
            )
        return kinds.class_of("pcfg").from_text(_grammar_text(path, encoding), str(path))
    return unpack_file(path, read_archive(path))
