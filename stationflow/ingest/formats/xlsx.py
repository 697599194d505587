"""Excel workbooks. Each sheet goes through the table reader, as if it were saved as CSV."""

from __future__ import annotations

import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from stationflow.core.batch import Batch
from stationflow.core.names import matches
from stationflow.core.profile import sporadic
from stationflow.ingest.formats import csv
from stationflow.ingest.formats.common.extras import require_extra
from stationflow.ingest.formats.common.interface import (
    Chunk,
    Format,
    FormatError,
    NoSamples,
    Problem,
    Source,
    TakenBack,
    Tentative,
)
from stationflow.ingest.formats.common.lazy_polars import pl
from stationflow.ingest.formats.common.path_names import stem_of, without_dates
from stationflow.ingest.formats.common.text import head_lines
from stationflow.ingest.formats.table.header.finding import find_table
from stationflow.ingest.formats.table.options import TableOptions

MAX_UNPACKED_BYTES = 512 << 20
MAX_CELLS = 50_000_000

_CHUNK_BYTES = 4 << 20
_HEAD_BYTES = 256 << 10
_PART = re.compile(rb"xl/(?:workbook\.xml|worksheets/[^/.]+\.xml)")
_DIMENSION = re.compile(rb'dimension ref="[A-Z]+\d+:([A-Z]{1,3})(\d{1,10})"')
_DEFAULT_NAME = re.compile(r"(?i)(?:sheet|tabelle|feuil|hoja|foglio|blad|planilha|ark|лист) ?1")
# Rows come to such a sheet only now and then, so health must not wait for them.
_DIARY = re.compile(r"(?i)events?|notes?|comments?|calibrations?")
_STAMP = r"^\d{4}-\d\d-\d\d \d\d:\d\d:\d\d(\.\d+)?$"
# A time of day is a moment of the workbook's day 0, in either date system. Day 1 begins at 24:00.
_DAY_0, _DAY_1 = r"^(1899-12-3[01]|1904-01-01) ", r"^(1900-01-01|1904-01-02) 00:00:00$"


@dataclass(frozen=True)
class WorkbookOptions:
    """The `[[files]]` keys of workbooks."""

    sheets: tuple[str, ...] = ()
    """Patterns for the sheets of a workbook to read. By default, all that hold a table."""


def _read(source: Source, path: Path) -> Iterator[Batch | Problem]:
    _check_sizes(path)
    require_extra("xlsx", "xlsx", "fastexcel")
    import fastexcel

    book, wanted = fastexcel.read_excel(path.read_bytes()), source.options(WorkbookOptions).sheets
    names = [n for n in book.sheet_names if any(matches(n, each) for each in wanted or ["*"])]
    if not names:
        raise FormatError(f"`sheets` matches none of its sheets: {', '.join(book.sheet_names)}")
    tags, others, untimed = _sheet_tags(book.sheet_names, source), [], []
    has_table = False
    for name in names:
        sheet = replace(source, head=(text := _as_csv(book, name))[:_HEAD_BYTES])
        if text and (wanted or csv.FORMAT.recognises(sheet)):
            try:
                for each in _read_sheet(sheet, text, tags[name]):
                    yield _in_sheet(name, each) if isinstance(each, Problem) else each
            except FormatError as error:
                if not (wanted or _is_timed(sheet)):
                    untimed.append(_in_sheet(name, error.problem))
                    others.append(repr(name))
                    continue
                yield _in_sheet(name, error.problem)
            has_table = True
        elif text:
            others.append(repr(name))
    # Numbers without times are a logger's settings if they lie beside a table, and else a fault.
    cause = f"these sheets hold no table, and are left out: {', '.join(others)}; see `sheets`"
    if has_table:
        yield from [Problem(cause, lost=False)] if others else []
    else:
        yield from untimed or [NoSamples(cause if others else "its sheets are empty")]


def _is_timed(sheet: Source) -> bool:
    table = find_table(head_lines(sheet.head), sheet.options(TableOptions))
    return table is not None and table.is_timed


def _check_sizes(path: Path) -> None:
    """Checks what the workbook declares, and unpacks it once to find damage by its checksums."""
    with path.open("rb") as file:
        if file.read(4) != b"PK\3\4":
            cause = "not xlsx: expected a zip; save an old or encrypted workbook as plain xlsx"
            raise FormatError(cause, offset=0)
    with zipfile.ZipFile(path) as archive:
        if (size := sum(each.file_size for each in archive.infolist())) > MAX_UNPACKED_BYTES:
            limit = f"the limit of {MAX_UNPACKED_BYTES >> 20} MiB"
            raise FormatError(f"declares {size:,} bytes unpacked, more than {limit}; split it")
        for entry in archive.infolist():
            with archive.open(entry) as part:
                found = _DIMENSION.search(part.read(_HEAD_BYTES))
                while part.read(_CHUNK_BYTES):
                    pass
            letters, rows = (found[1], int(found[2])) if found else (b"", 0)
            columns = sum((code - 64) * 26**at for at, code in enumerate(reversed(letters)))
            if columns * rows > MAX_CELLS:
                cause = f"a sheet declares {columns * rows:,} cells, more than the limit"
                raise FormatError(f"{cause} of {MAX_CELLS:,}: delete its unused rows and columns")


def _sheet_tags(names: list[str], source: Source) -> dict[str, str]:
    """Each sheet's tag. It is empty where the name only repeats the file's, or is a default."""
    stem, tags = stem_of(source.name).lower(), dict[str, str]()
    for name in names:
        is_plain = _DEFAULT_NAME.fullmatch(name) or (
            len(name) > 3 and stem.startswith(name.lower())
        )
        tag = "" if is_plain else without_dates(name)
        tags[name] = name if tag in tags.values() else tag
    return tags


def _as_csv(book: Any, name: str) -> bytes:
    """A sheet with a line for each of its rows."""
    texts, numbers = (
        pl.DataFrame(book.load_sheet(name, header_row=None, skip_rows=0, dtypes=kind))
        for kind in ("string", "float")
    )
    if texts.is_empty():
        return b""
    columns = [_cells(*pair) for pair in zip(texts, numbers, strict=True)]
    return pl.DataFrame(columns).write_csv(include_header=False).encode()


def _cells(texts: pl.Series, numbers: pl.Series) -> pl.Series:
    # The library prints a number with nine decimals at most.
    is_rounded = (texts.cast(pl.Float64, strict=False) != numbers).fill_null(False)
    texts = numbers.cast(pl.String).zip_with(is_rounded, texts).rename(texts.name)
    texts = texts.str.replace_all(r"\s*[\r\n]\s*", " ")  # A cell's text may be wrapped.
    is_stamp = texts.str.contains(_STAMP).fill_null(False)
    stamps = texts.filter(is_stamp)
    if stamps.is_empty():
        return texts
    if stamps.str.contains(f"{_DAY_0}|{_DAY_1}").all():
        short = texts.str.replace(_DAY_0, "").str.replace(_DAY_1, "24:00:00")
    elif stamps.str.ends_with(" 00:00:00").all():
        short = texts.str.strip_suffix(" 00:00:00")
    else:
        return texts
    return short.zip_with(is_stamp, texts)


def _read_sheet(source: Source, text: bytes, tag: str) -> Iterator[Batch | Problem]:
    decoder, offset, waiting = csv.FORMAT.decoder(source), 0, list[Batch]()
    for end in (*range(_CHUNK_BYTES, len(text), _CHUNK_BYTES), len(text), None):
        decoded = decoder(Chunk(text[offset:end], offset, end is None, b""))
        offset += decoded.used
        for batch in decoded.batches:
            waiting = [] if isinstance(batch, TakenBack) else [*waiting, batch]
        if end is None or not isinstance(decoded, Tentative):
            yield from (_of_sheet(each, tag) for each in waiting)
            waiting = []
        yield from decoded.problems


def _of_sheet(batch: Batch, tag: str) -> Batch:
    if batch.profile and _DIARY.fullmatch(tag):
        batch = replace(batch, profile=sporadic(batch.profile))
    return batch.with_tags({**batch.tags, "sheet": tag})


def _in_sheet(name: str, problem: Problem) -> Problem:
    row = f", row {problem.line}" if problem.line else ""
    return replace(problem, cause=f"sheet {name!r}{row}: {problem.cause}", line=None)


FORMAT = Format(
    name="xlsx",
    recognises=lambda source: source.head.startswith(b"PK\3\4") and bool(_PART.search(source.head)),
    read_whole=_read,
    names=r".*\.xls[xm]",
    options=WorkbookOptions,
    named_by_path=True,
)
