"""NASA's Common Data Format, read by the ISTP guidelines or as INTERMAGNET's ImagCDF."""

import struct
from collections.abc import Iterator
from pathlib import Path

from stationflow.core.batch import Batch
from stationflow.ingest.formats.arrays.points import left_out, table_points
from stationflow.ingest.formats.arrays.variables import ArrayOptions, counted
from stationflow.ingest.formats.cdf.imagcdf import is_imagcdf, magnetic_points
from stationflow.ingest.formats.cdf.istp import contents_of
from stationflow.ingest.formats.common.extras import require_extra
from stationflow.ingest.formats.common.interface import Format, FormatError, Problem, Source
from stationflow.ingest.formats.table.origin import origin_of

MAX_UNPACKED_BYTES = 1 << 30

# By the first magic number, the struct code of a size or an offset.
_OFFSETS = {b"\xcd\xf3\0\1": "Q", b"\xcd\xf2\x60\2": "I", b"\0\0\xff\xff": "I"}
_PLAIN, _COMPRESSED = b"\0\0\xff\xff", b"\xcc\xcc\0\1"
_MAGIC_BYTES = 8


def _is_cdf(start: bytes) -> bool:
    return start[:4] in _OFFSETS and start[4:_MAGIC_BYTES] in (_PLAIN, _COMPRESSED)


def _check_length(path: Path) -> None:
    """Compares the file with its declared sizes. The library reads zeros past a file's end."""
    size = path.stat().st_size
    with path.open("rb") as file:
        if not _is_cdf(magic := file.read(_MAGIC_BYTES)):
            raise FormatError("not CDF: expected its magic numbers, or netCDF's", offset=0)

        def record(offset: int, count: int) -> tuple[int, ...]:
            """A record's size, and the first offsets after its type."""
            layout = struct.Struct(">{0}4x{1}{0}".format(_OFFSETS[magic[:4]], count))
            if offset + layout.size > size:
                raise FormatError("the file ends before a record that it declares", offset=size)
            file.seek(offset)
            return layout.unpack(file.read(layout.size))

        if magic.endswith(_COMPRESSED):
            _, cpr_offset, u_size = record(_MAGIC_BYTES, 2)
            if u_size > MAX_UNPACKED_BYTES:
                limit = f"the limit of {MAX_UNPACKED_BYTES >> 30} GiB"
                raise FormatError(f"declares {u_size:,} bytes unpacked, more than {limit}")
            end = cpr_offset + record(cpr_offset, 0)[0]
        else:
            _, gdr_offset = record(_MAGIC_BYTES, 1)
            *_, end = record(gdr_offset, 4)
    if end > size:
        raise FormatError(f"the file ends here, but declares {end:,} bytes", offset=size)


def _read(source: Source, path: Path) -> Iterator[Batch | Problem]:
    _check_length(path)
    require_extra("CDF", "cdf", "cdflib")
    import cdflib  # type: ignore[import-untyped]

    origin, invalid = origin_of(source), dict[str, int]()
    file = cdflib.CDF(path, validate=True, string_encoding="utf-8")
    contents = contents_of(file, source.options(ArrayOptions), invalid)
    if is_imagcdf(contents):
        yield from magnetic_points(contents, origin)
    else:
        yield from table_points(contents, origin)
        if invalid:
            counts = counted(invalid)
            yield Problem(f"values outside VALIDMIN and VALIDMAX are stored: {counts}", lost=False)
    yield from left_out(contents)


FORMAT = Format(
    name="cdf",
    recognises=lambda source: _is_cdf(source.head),
    read_whole=_read,
    names=r".*\.cdf",
    options=ArrayOptions,
    named_by_path=True,
)
