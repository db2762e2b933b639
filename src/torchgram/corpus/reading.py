"""Reading a corpus from wherever it is, in whatever format it has."""

import os
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path

from torchgram.corpus import datasets
from torchgram.corpus.formats.columns import read_columns, read_conllu
from torchgram.corpus.formats.detection import Format, check_forced, detect_format
from torchgram.corpus.formats.document import LENGTH_LIMIT, Document, TagColumn
from torchgram.corpus.formats.lines import read_brackets, read_tagged, read_tokens
from torchgram.corpus.formats.trees import read_trees
from torchgram.corpus.sentence import Sentence
from torchgram.corpus.sources import expand, read_text
from torchgram.errors import TorchgramError
from torchgram.settings import Positive, check_settings

Source = str | os.PathLike[str]

_READERS: dict[Format, Callable[[Document], Iterator[Sentence]]] = {
    "trees": read_trees,
    "brackets": read_brackets,
    "slash": partial(read_tagged, separator="/"),
    "underscore": partial(read_tagged, separator="_"),
    "columns": read_columns,
    "conllu": read_conllu,
    "tokens": read_tokens,
}


def read_document(document: Document, format: Format | None = None) -> list[Sentence]:
    if format:
        check_forced(document, format)
    sentences = list(_READERS[format or detect_format(document)](document))
    if not sentences:
        raise TorchgramError(f"{document.name}: there are no sentences in it")
    return sentences


def is_dataset(source: Source) -> bool:
    """A file of the same name comes before a named dataset."""
    return isinstance(source, str) and datasets.is_named(source) and not Path(source).is_file()


def read(
    source: Source | Iterable[Source],
    *,
    format: Format | None = None,
    encoding: str | None = None,
    tag_column: TagColumn = "upos",
    length_limit: Positive | None = LENGTH_LIMIT,
    seed: int = 0,
) -> list[Sentence]:
    """The sentences of a file, folder, glob or named dataset, of "-" (standard input), or of a list of these.

    Each file's format is recognised by its content unless `format` is given. `seed` is for generated datasets.
    """
    check_settings(read, {"format": format, "tag_column": tag_column, "length_limit": length_limit})
    sentences = []
    for each in [source] if isinstance(source, str | os.PathLike) else source:
        if is_dataset(each):
            sentences += datasets.load(str(each), seed)
            continue
        files: list[Source] = ["-"] if each == "-" else [*expand(each)]
        for file in files:
            sentences += read_document(Document(*read_text(file, encoding), tag_column, length_limit), format)
    return sentences
