"""The data types of a binary table, and how TOA5 prints each."""

import re
from collections.abc import Callable, Iterable, Sequence
from functools import cache

import numpy as np

from stationflow.core.batch import SECOND, Column, Times
from stationflow.ingest.formats.common.interface import FormatError

EPOCH = 631_152_000 * SECOND
"""A logger counts from 1990."""
MAX_RECORD_BYTES = 1 << 20

_ASCII = re.compile(r"ASCII\(([1-9]\d{0,4})\)")
_FP2_WORDS = {0x1FFF: "INF", 0x9FFF: "-INF", 0x9FFE: "NAN"}


def quoted(text: str) -> str:
    return '"' + text.replace('"', '""') + '"'


def stamps(times: Times) -> list[str]:
    texts = np.datetime_as_string(times.view("M8[ns]")).tolist()
    return [f'"{text[:10]} {text[11:].rstrip("0").rstrip(".")}"' for text in texts]


def _integers(column: Column) -> Iterable[str]:
    return map(str, column.tolist())


def _singles(column: Column) -> Iterable[str]:
    return map("%.7G".__mod__, column.tolist())


def _doubles(column: Column) -> Iterable[str]:
    return map("%.15G".__mod__, column.tolist())


@cache
def _fp2(bits: int) -> str:
    """A sign, two bits for the number of decimals, and thirteen for the digits."""
    value = (bits & 0x1FFF) / 10 ** (bits >> 13 & 3)
    return _FP2_WORDS.get(bits) or f"{-value if bits >> 15 else value:g}"


def _booleans(column: Column) -> Iterable[str]:
    return ("-1" if each else "0" for each in column.tolist())


def _flags(column: Column) -> Iterable[str]:
    return (f'"{each:08b}"'[::-1] for each in column.tolist())


def _times(column: Column) -> Iterable[str]:
    seconds, nanoseconds = column.astype(np.int64).T
    return stamps(EPOCH + seconds * SECOND + nanoseconds)


def _texts(column: Column) -> Iterable[str]:
    # Latin-1 keeps the bytes, whose encoding the table reader finds.
    return (quoted(each.partition(b"\0")[0].decode("latin-1")) for each in column.tolist())


_TYPES: dict[str, tuple[str, Callable[[Column], Iterable[str]]]] = {
    "FP2": (">u2", lambda column: map(_fp2, column.tolist())),
    "IEEE4": ("<f4", _singles),
    "IEEE4L": ("<f4", _singles),
    "IEEE4B": (">f4", _singles),
    "IEEE8": ("<f8", _doubles),
    "IEEE8L": ("<f8", _doubles),
    "IEEE8B": (">f8", _doubles),
    "SHORT": ("<i2", _integers),
    "USHORT": ("<u2", _integers),
    "LONG": ("<i4", _integers),
    "ULONG": ("<u4", _integers),
    "INT2": (">i2", _integers),
    "UINT2": (">u2", _integers),
    "INT4": (">i4", _integers),
    "UINT4": (">u4", _integers),
    "BOOL": ("u1", _booleans),
    "BOOL2": ("u2", _booleans),
    "BOOL4": ("u4", _booleans),
    "BOOL8": ("u1", _flags),
    "SECNANO": ("(2,)<u4", _times),
    "NSEC": ("(2,)>u4", _times),
}


def record_type(types: Sequence[str], line: int) -> np.dtype[np.void]:
    """The layout of a record. Raises `FormatError` for the header's `line` of types."""
    codes = []
    for name in types:
        if not ((text := _ASCII.fullmatch(name)) or name in _TYPES):
            raise FormatError(f"the data type {name[:20]!r} is not known", line=line)
        codes.append(f"S{text[1]}" if text else _TYPES[name][0])
    record = np.dtype([(f"f{at}", code) for at, code in enumerate(codes)])
    if not 0 < record.itemsize <= MAX_RECORD_BYTES:
        limit = f"the limit is {MAX_RECORD_BYTES >> 20} MiB"
        raise FormatError(f"declares records of {record.itemsize:,} bytes, and {limit}", line=line)
    return record


def cells(records: Column, types: Sequence[str]) -> list[Iterable[str]]:
    """Each field of the records as text."""
    printers = (_TYPES[name][1] if name in _TYPES else _texts for name in types)
    return [printer(records[f"f{at}"]) for at, printer in enumerate(printers)]
