"""Paths, and writing files so that a crash or a full disk leaves the old one intact."""

import os
from pathlib import Path


def write_atomically(path: Path, content: str | bytes) -> None:
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        partial.unlink(missing_ok=True)
        raise OSError(error.errno, error.strerror, str(path)) from error


def expand_home(path: str | os.PathLike[str]) -> Path:
    """Like the shell, and unlike `Path.expanduser`, leave a ~name that is no user's as it is."""
    return Path(os.path.expanduser(path))  # noqa: PTH111
