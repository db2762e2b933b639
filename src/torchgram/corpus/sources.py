"""From a file, folder, glob or standard input to clean text."""

import codecs
import glob
import gzip
import logging
import os
import re
import sys
import unicodedata
import zlib
from pathlib import Path

from torchgram.errors import TorchgramError
from torchgram.files import expand_home

log = logging.getLogger(__name__)

# UTF-32 first: its little-endian mark begins with UTF-16's.
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
]
_NOT_CORPUS = re.compile(
    r"(readme|licen[cs]e|copying|contents|changelog|contributing)(\.\w+)?|cats\.txt|stats\.xml", re.I
)
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f]")


def expand(source: str | os.PathLike[str]) -> list[Path]:
    """The files that a path, a folder or a glob names, in sorted order."""
    path = expand_home(source)
    if path.is_dir():
        files = [
            file
            for file in sorted(path.rglob("*"))
            if file.is_file() and not any(part.startswith(".") for part in file.relative_to(path).parts)
        ]
        if notes := [file.name for file in files if _NOT_CORPUS.fullmatch(file.name)]:
            log.warning("%s: not read as corpus files: %s", path, ", ".join(notes))
        files = [file for file in files if file.name not in notes]
        if not files:
            raise TorchgramError(f"{path}: the folder has no corpus files")
        return files
    if path.exists():
        return [path]
    if matches := sorted(glob.glob(str(path), recursive=True)):  # noqa: PTH207 (Path.glob takes no absolute pattern)
        return list(dict.fromkeys(file for match in matches for file in expand(match)))
    raise TorchgramError(f"{path}: " + ("no file matches" if set("*?[") & set(str(path)) else "no such file or folder"))


def _sniff_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:2000]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 8 and min(even, odd) <= len(head) / 100:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def decode(data: bytes, name: str, encoding: str | None = None) -> str:
    """Text in composed form with "\\n" line ends. A byte-order mark overrules `encoding`."""
    if data.startswith(b"\x1f\x8b"):
        try:
            data = gzip.decompress(data)
        except (OSError, EOFError, zlib.error) as error:
            raise TorchgramError(f"{name}: the gzip file is damaged or cut short ({error})") from None
    encoding = _sniff_encoding(data) or encoding or "utf-8"
    binary = TorchgramError(f"{name}: this is a binary file, not text")
    try:
        text = data.decode(encoding)
    except LookupError:
        raise TorchgramError(f"{encoding!r} is not the name of a text encoding") from None
    except UnicodeDecodeError as error:
        if _CONTROL.search(data[:4096].decode(encoding, "replace")):
            raise binary from None
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        raise TorchgramError(
            f"{name}:{line}: byte 0x{data[error.start]:02X} is not {encoding} text; unless the file is cut short, "
            "name its encoding, as in --encoding cp1252 or data.encoding=cp1252"
        ) from None
    # DOS ends a file with Ctrl-Z, and joined files keep their byte-order marks.
    text = text.rstrip("\x1a").replace("\ufeff", "").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if control := _CONTROL.search(text):
        line = text.count("\n", 0, control.start()) + 1
        raise TorchgramError(f"{name}:{line}: control character 0x{ord(control[0]):02X}; is this a binary file?")
    return unicodedata.normalize("NFC", text)


def read_text(source: str | os.PathLike[str], encoding: str | None = None) -> tuple[str, str]:
    """The name and the text of one file, or of standard input for "-"."""
    if source == "-":
        return "<stdin>", decode(sys.stdin.buffer.read(), "<stdin>", encoding)
    try:
        data = expand_home(source).read_bytes()
    except OSError as error:
        raise TorchgramError(f"{source}: {error.strerror}") from None
    return str(source), decode(data, str(source), encoding)
