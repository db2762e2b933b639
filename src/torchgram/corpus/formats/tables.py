"""Tables as spreadsheets and data frames save them: finding the header, and cutting the lines into cells."""

import csv
import logging
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from operator import itemgetter
from typing import NamedTuple

from torchgram.corpus.document import FORMAT_OPTION, Document, share
from torchgram.corpus.formats import records
from torchgram.corpus.formats.groups import says_where_rows_belong
from torchgram.corpus.formats.passages import read_rows
from torchgram.corpus.rows import Row
from torchgram.corpus.sentence import Sentence
from torchgram.errors import TorchgramError

log = logging.getLogger(__name__)

_DELIMITERS = "\t,;|"
#: For a table of one column, where a comma parts nothing. Control characters are refused when a file is decoded.
_NO_DELIMITER = "\x1f"
_TITLE_LINES = 10
#: In text, a comma has a space after it, or groups the digits of a number.
_IN_TEXT = re.compile(r"[,;|](\s|$)|(?<=\d),\d{3}(?![\d,])")
_QUOTED = re.compile(r'"(?:[^"]|"")*+"')
_QUOTING_ADVICE = "a cell that holds a quotation mark needs quotes around it, and the mark doubled"

#: The line on which a row begins, and its cells as they were written.
_Record = tuple[int, list[str]]


class Header(NamedTuple):
    #: The number of its line, or 0 if there is none.
    line: int
    delimiter: str
    names: list[str]


def cells(line: str, delimiter: str) -> list[str]:
    return [cell.strip() for cell in next(csv.reader([line[:100_000]], delimiter=delimiter, skipinitialspace=True), [])]


def _column_number(document: Document) -> int | None:
    named = str(document.options.text_column)
    return int(named) if named.isdecimal() and len(named) < 9 and int(named) else None


def _is_header(document: Document, header: Header, below: Sequence[str]) -> bool:
    named, usual = document.options.text_column, [*records.TEXT_NAMES, *records.WORD_NAMES]
    if (number := _column_number(document)) is None:
        return str(named) in header.names if named else bool(records.find_name(header.names, usual))
    if header.line > 1:
        return False
    rows = [row for line in below if len(row := cells(line, header.delimiter)) == len(header.names)]
    over_numbers = [
        name for name, *column in zip(header.names, *rows, strict=True) if share(map(str.isdecimal, column)) > 0.5
    ]
    if str(named) in header.names:
        # A data frame may call a column 2, but an item's number has more numbers below it.
        return bool(rows) and str(named) not in over_numbers
    if number > len(header.names) or " " in header.names[number - 1]:
        return False
    return bool(records.find_name([header.names[number - 1]], usual)) or any(map(str.isalpha, over_numbers))


def find_header(document: Document) -> Header | None:
    """The first row that names a column of sentences or of words. A title may stand above it."""
    lines = document.head(_TITLE_LINES)
    for number, line in enumerate(lines, 1):
        delimiters = sorted((mark for mark in _DELIMITERS if mark in line), key=line.count, reverse=True)
        for delimiter in delimiters or [_NO_DELIMITER]:
            if _is_header(document, header := Header(number, delimiter, cells(line, delimiter)), lines[number:]):
                return header
    return None


def has_header(document: Document) -> bool:
    """Whether a file of unknown format has a table's header, and not a sentence or a token that happens to look so."""
    if (header := find_header(document)) is None:
        return False
    named = document.options.text_column or document.options.group is not None
    if named or re.search(r"\.[ct]sv(\.gz)?$", document.name, re.I):
        return True
    lines = document.head(_TITLE_LINES + 20)
    line, below = lines[header.line - 1], [line for line in lines[header.line :] if line.strip()]
    if len(header.names) == 1:
        return (
            header.line == 1 and bool(records.find_name(header.names, records.TEXT_NAMES)) and " " in "".join(below[:3])
        )
    if f" {header.delimiter} " in line or any("\t" in above.strip() for above in lines[: header.line - 1]):
        return False
    # In a file of one token a line, the first token may be "text" or "word", but its tag is then no column's name.
    named_others = records.find_name(header.names, records.TAG_NAMES) or any(map(says_where_rows_belong, header.names))
    if header.delimiter == "\t" and not named_others and not any(" " in row.strip() for row in below):
        return False
    return share(len(cells(row, header.delimiter)) == len(header.names) for row in below) >= 0.5


def find_delimiter(lines: Sequence[str]) -> str | None:
    """The character that cuts nearly all these lines into the same number of cells, if one does."""
    for delimiter in _DELIMITERS:
        unquoted = (re.sub(r'"[^"]*"', "x", line) for line in lines)
        widths = Counter(_IN_TEXT.sub("", line).count(delimiter) for line in unquoted)
        if lines and (commonest := widths.most_common(1)[0])[0] and commonest[1] >= 0.8 * len(lines):
            return delimiter
    return None


def _header(document: Document) -> Header:
    if header := find_header(document):
        return header
    lines = [line for line in document.head(200) if line.strip()]
    delimiter = find_delimiter(lines) or _NO_DELIMITER
    first = cells(lines[0], delimiter) if lines else []
    if not lines or 0 < (_column_number(document) or 0) <= len(first):
        document.notes.dialects.append("no header")
        return Header(0, delimiter, [str(position + 1) for position in range(len(first))])
    named = document.options.text_column
    problem = "which column of this table holds the sentences?"
    if named:
        problem = f"this table has no column {named!r}. The text must be in one column, so give each region a row."
    raise TorchgramError(
        f"{document.name}: {problem} Its first row is {str(first)[:200]}. "
        f"Set {records.COLUMN_OPTION} to the column's name, or to its number if there is no header; "
        f"if this is no table, set {FORMAT_OPTION}"
    )


def _quotes_are_text(document: Document, header: Header, lines: Sequence[str]) -> bool:
    """Whether the quotation marks in these lines are part of their cells, as many programs write them between tabs."""
    if header.delimiter != "\t" or (header.line and '"' in document.head(header.line)[-1]):
        return False
    rows = [[cell.strip() for cell in line.split("\t")] for line in lines if line.strip()]
    if any(len(row) != len(header.names) for row in rows):
        return False
    for column in zip(*rows, strict=True):
        quoted = [cell for cell in column if '"' in cell]
        # A program that quotes does so for all the text of a column, or just for the cells that need it.
        needless = any(not re.search(r'[,;"]', cell[1:-1]) for cell in quoted)
        bare_text = any('"' not in cell and re.search(r"[^\W\d_]{2}", cell) and cell != "NA" for cell in column)
        if not all(map(_QUOTED.fullmatch, quoted)) or (needless and bare_text):
            return True
    return False


def _quoted_records(document: Document, header: Header, lines: Iterator[str], number: int) -> Iterator[_Record]:
    """The records of these lines, of which the first has this number. A quoted cell may run over several."""
    texts = (line.rstrip(" ") + "\n" for line in lines)
    reader = csv.reader(texts, delimiter=header.delimiter, strict=True, skipinitialspace=True)
    while True:
        first = number + reader.line_num
        try:
            for record in reader:
                following = number + reader.line_num
                if following > first + 1 and _swallows_rows(header, record):
                    raise csv.Error("a quotation mark opens a cell that takes in the rows below")
                yield first, record
                first = following
            return
        except csv.Error as error:
            document.skip(document.error(first, f"this row cannot be read ({error}); {_QUOTING_ADVICE}"))


def _swallows_rows(header: Header, record: Sequence[str]) -> bool:
    """Whether each line of a record has the cells of a whole row. In one column, that shows nothing."""
    if len(header.names) == 1:
        return record[0].startswith("\n")
    lines = [line for line in header.delimiter.join(record).split("\n") if line.strip()]
    widths = {re.sub(r"[,;|] ", "", line).count(header.delimiter) + 1 for line in lines}
    return min(widths, default=0) >= len(header.names)


def _records(document: Document, header: Header) -> Iterator[_Record]:
    """The cells below the header. The lines around the first quotation mark show what such marks mean."""
    numbered = document.lines(banners=True)
    for number, line in islice(numbered, header.line):
        if number < header.line and line.strip(f' "{header.delimiter}') and not line.startswith("sep="):
            log.warning("%s:%d: read as a title, since it stands above the table's header", document.name, number)
    previous = ""
    for number, line in numbered:
        if '"' in line:
            break
        yield number, line.split(header.delimiter)
        previous = line
    else:
        return
    rest = map(itemgetter(1), numbered)
    sample = [line, *islice(rest, records.HEAD_ROWS)]
    if _quotes_are_text(document, header, [previous, *sample]):
        document.notes.dialects.append("quotation marks are text")
        yield from enumerate((text.split(header.delimiter) for text in chain(sample, rest)), number)
    else:
        yield from _quoted_records(document, header, chain(sample, rest), number)


def _unique(names: Sequence[str]) -> list[str]:
    first = {name: position for position, name in reversed(list(enumerate(names)))}
    return [name if name and first[name] == at else f"{name or 'column'}_{at + 1}" for at, name in enumerate(names)]


def _rows(document: Document, header: Header) -> Iterator[Row]:
    names, width = _unique(header.names), len(header.names)
    repeated = header.names if header.line else None
    found = _records(document, header)
    head = list(islice(found, records.HEAD_ROWS))
    # A column with no name and no content is the spreadsheet's padding.
    padding = [
        name
        for at, name in enumerate(names)
        if not header.names[at] and not any("".join(record[at : at + 1]).strip() for _, record in head)
    ]
    for number, (line, record) in enumerate(chain(head, found), 1):
        values = [*map(str.strip, record)]
        if len(values) != width:
            if any(values[width:]):
                advice = f"a cell that holds {header.delimiter!r} needs quotes around it"
                document.skip(document.error(line, f"{len(values)} cells, where the table has {width}; {advice}"))
                continue
            values = [*values, *[""] * width][:width]
        # Files that were joined repeat their header.
        if values == repeated:
            continue
        row = dict(zip(names, values)) if any(values) else {}  # noqa: B905 (the check costs a tenth of the time)
        for name in padding:
            if row.get(name) == "":
                del row[name]
        yield Row(number, line, row)


def read_csv(document: Document) -> Iterator[Sentence]:
    header = _header(document)
    named = str(document.options.text_column) if document.options.text_column else None
    if header.names and named not in header.names and (number := _column_number(document)):
        named = _unique(header.names)[number - 1]
    return read_rows(document, _rows(document, header), named)
