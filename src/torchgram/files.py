"""Paths, and writing files so that a crash or a full disk leaves the old one intact."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A file to write, which takes the place of `path` once it is whole and on the disk."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        partial.touch()
        # safetensors would leave a file that only its owner may read.
        permissions = partial.stat().st_mode
        yield partial
        partial.chmod(permissions)
        with partial.open("ab") as file:
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        partial.unlink(missing_ok=True)
        raise OSError(error.errno, error.strerror, str(path)) from error


def write_atomically(path: Path, text: str) -> None:
    with replacing(path) as partial:
        partial.write_bytes(text.encode())


def expand_home(path: str | os.PathLike[str]) -> Path:
    """Like the shell, and unlike `Path.expanduser`, leave a ~name that is no user's as it is."""
    return Path(os.path.expanduser(path))  # noqa: PTH111
