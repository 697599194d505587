"""Numbers as other locales and languages spell them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from stationflow.core.batch import Mask
from stationflow.ingest.formats.common.lazy_polars import pl
from stationflow.ingest.formats.table.cells import Rows
from stationflow.ingest.formats.table.layout import Layout
from stationflow.ingest.formats.table.roles import is_textual

_COMMA_NUMBER = r"^[-+]?\d*,\d+(?:[eE][-+]?\d+)?$"
_MAYBE_THOUSANDS = r"^[-+]?[1-9]\d{0,2}[.,]\d{3}$"
# Numbers with thousands separators, by the decimal mark. Without a setting, only unambiguous forms
# count.
_GROUPED = {
    ".": r"^[-+]?[1-9]\d{0,2}(?:[,' ]\d{3})+(?:\.\d+)?$",
    ",": r"^[-+]?[1-9]\d{0,2}(?:[.' ]\d{3})+(?:,\d+)?$",
}
_SURELY_GROUPED = {
    ".": r"^[-+]?[1-9]\d{0,2}(?:(?:[,' ]\d{3})+\.\d+|(?:,\d{3}){2,3}|(?:'\d{3})+)$",
    ",": r"^[-+]?[1-9]\d{0,2}(?:[.' ]\d{3})+,\d+$",
}


def _may_be_grouped(data: bytes) -> bool:
    """A fast test of whether any number could have thousands separators."""
    if b"'" in data or not (b"," in data or (b" " in data and b"." in data)):
        return b"'" in data
    raw = np.frombuffer(data, np.uint8)
    at = np.flatnonzero(
        ((raw[4:] == ord(".")) | (raw[4:] == ord(",")))
        & (raw[:-4] < ord("/"))
        & (raw[:-4] >= ord(" "))
    )
    return bool((raw[at[:, None] + (1, 2, 3)] - ord("0") < 10).all(axis=1).any())


def _have_points(rows: Rows) -> Mask:
    found: Mask = rows.cells.str.contains(r"^[-+]?\d*\.\d+$").to_numpy()
    return found.reshape(len(rows), rows.width)


@dataclass
class Numerals:
    """Rewrites numbers for the parser. A comma is decimal from the first row that shows it."""

    layout: Layout
    comma_seen: bool = False
    _pointed: Mask | bool = False
    """By column, whether it has had a decimal point before any decimal comma came."""

    def respelt(self, rows: Rows) -> Rows:
        data, numerals, mark = rows.data, rows.cells, self.layout.options.decimal_mark
        if mark == "," or (mark is None and (b"," in data or self.comma_seen)):
            numerals = self._with_points(rows, mark == ",")
        elif self.layout.dialect.delimiter == ";" and b"." in data:
            self._pointed = np.asarray(self._pointed | _have_points(rows).any(axis=0))
        if mark or _may_be_grouped(data):
            numerals = self._ungrouped(rows, numerals)
        if not data.isascii():
            numerals = numerals.str.replace_all("\u2212", "-", literal=True)
        if b"D" in data and (b"D+" in data or b"D-" in data):  # Fortran's double precision.
            numerals = numerals.str.replace(r"^([-+]?\d*\.\d*)D([-+]\d+)$", "${1}E${2}")
        return rows if numerals is rows.cells else replace(rows, numerals=numerals)

    def _ungrouped(self, rows: Rows, numerals: pl.Series) -> pl.Series:
        """Removes thousands separators, except in text columns, where 120,118,119 may be a list."""
        cells, mark = rows.cells, self.layout.options.decimal_mark
        forms = {mark: _GROUPED[mark]} if mark else _SURELY_GROUPED
        if not cells.str.contains("|".join(forms.values())).any():
            return numerals
        readings = pl.Series(np.tile([not is_textual(n) for n in self.layout.names], len(rows)))
        for point, form in forms.items():
            bare = cells.str.replace_all(f"[^-+0-9{point}]", "").str.replace(",", ".", literal=True)
            numerals = bare.zip_with(cells.str.contains(form) & readings, numerals)
        return numerals

    def _with_points(self, rows: Rows, declared: bool) -> pl.Series:
        if (self.comma_seen or declared) and b"." not in rows.data:
            return rows.cells.str.replace(",", ".", literal=True)
        shape = (len(rows), rows.width)
        comma = rows.cells.str.contains(_COMMA_NUMBER).to_numpy().reshape(shape)
        if not (self.comma_seen or declared or comma.any()):
            return rows.cells
        doubtful = rows.cells.str.contains(_MAYBE_THOUSANDS).to_numpy().reshape(shape)
        proof = comma & ~doubtful
        if self.layout.dialect.delimiter == ";":
            pointed = np.logical_or.accumulate(_have_points(rows)) | self._pointed
            proof |= comma & ~pointed
        seen = np.logical_or.accumulate(proof.any(axis=1)) | self.comma_seen | declared
        self.comma_seen |= bool(seen.any())
        points = rows.cells.str.replace(",", ".", literal=True)
        numerals = points.zip_with(pl.Series((comma & seen[:, None]).ravel()), rows.cells)
        return numerals.scatter(np.flatnonzero(doubtful & ~comma & seen[:, None]), None)
