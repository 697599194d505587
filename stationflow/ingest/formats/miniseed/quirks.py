"""Repairs records of version 2 that stray from the standard, and that ObsPy still reads."""

import struct

from stationflow.core.batch import SECOND

_FIXED_BYTES = 48
_CODES = slice(8, 20)
_YEAR, _FRACTION, _FIRST_BLOCKETTE = 20, 28, 46
_HIGH_TO_BLANK = bytes(range(128)) + b" " * 128


def mended(record: memoryview, is_whole: bool) -> tuple[memoryview, int]:
    """The record as libmseed takes it, and the nanoseconds to add to its start."""
    if len(record) < _FIXED_BYTES:
        return record, 0
    year, day = struct.unpack_from(">2H", record, _YEAR)
    order = ">" if 1900 <= year <= 2100 and 1 <= day <= 366 else "<"
    seconds, fraction = divmod(struct.unpack_from(f"{order}H", record, _FRACTION)[0], 10_000)
    codes, states_length = bytes(record[_CODES]), _has_blockette_1000(record, order)
    if states_length and not seconds and codes.isascii():
        return record, 0
    copy = bytearray(record)
    copy[_CODES] = codes.translate(_HIGH_TO_BLANK)
    struct.pack_into(f"{order}H", copy, _FRACTION, fraction)
    if not states_length and is_whole:
        copy += copy[:128]  # libmseed then finds its end at the next header, and assumes Steim-1.
    return memoryview(copy), seconds * SECOND


def _has_blockette_1000(record: memoryview, order: str) -> bool:
    before, (at,) = _FIRST_BLOCKETTE, struct.unpack_from(f"{order}H", record, _FIRST_BLOCKETTE)
    while before < at <= len(record) - 4:
        before, (kind, at) = at, struct.unpack_from(f"{order}2H", record, at)
        if kind == 1000:
            return True
    return False
