"""The length that a netCDF 3 header promises. The library reads zeros past a cut file's end."""

import os
from dataclasses import dataclass
from math import prod
from typing import BinaryIO

from stationflow.ingest.formats.common.interface import FormatError

_TYPE_BYTES = dict(enumerate((1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8), start=1))


@dataclass(frozen=True)
class _Header:
    """Reads the parts of the header's grammar, one after the other."""

    file: BinaryIO
    size: int
    version: int

    def integer(self, size: int) -> int:
        self._expect(size)
        return int.from_bytes(self.file.read(size))

    def non_neg(self) -> int:
        return self.integer(8 if self.version == 5 else 4)

    def elements(self) -> range:
        self._expect(count := self.non_neg())
        return range(count)

    def tagged_list(self) -> range:
        self.integer(4)
        return self.elements()

    def skip_values(self, each: int = 1) -> None:
        self._expect(size := _padded(each * self.non_neg()))
        self.file.seek(size, os.SEEK_CUR)

    def type_bytes(self) -> int:
        if (nc_type := self.integer(4)) not in _TYPE_BYTES:
            raise FormatError("the header is damaged: expected a type", offset=self.file.tell() - 4)
        return _TYPE_BYTES[nc_type]

    def dim(self) -> int:
        self.skip_values()
        return self.non_neg()

    def skip_att_list(self) -> None:
        for _ in self.tagged_list():
            self.skip_values()
            self.skip_values(self.type_bytes())

    def var(self, dims: list[int]) -> tuple[bool, int, int]:
        """Whether a variable has records, its bytes in all or in each record, and its offset."""
        self.skip_values()
        dimids = [self.non_neg() for _ in self.elements()]
        if len(dimids) > 1024 or any(dimid >= len(dims) for dimid in dimids):
            raise FormatError("the header is damaged: expected dimensions", offset=self.file.tell())
        shape = [dims[dimid] for dimid in dimids]
        self.skip_att_list()
        size = self.type_bytes() * prod(filter(None, shape))
        self.non_neg()  # vsize, which overflows in a large variable.
        return shape[:1] == [0], size, self.integer(4 if self.version == 1 else 8)

    def _expect(self, size: int) -> None:
        if self.file.tell() + size > self.size:
            raise FormatError("the header is cut short or damaged", offset=self.file.tell())


def check_length(file: BinaryIO) -> None:
    """Raises `FormatError` if the file ends before the last value that its header declares."""
    size = file.seek(0, os.SEEK_END)
    file.seek(3)
    header = _Header(file, size, file.read(1)[0])
    numrecs = header.non_neg()
    dims = [header.dim() for _ in header.tagged_list()]
    header.skip_att_list()
    variables = [header.var(dims) for _ in header.tagged_list()]
    slabs = [length for has_records, length, _ in variables if has_records]
    recsize = slabs[0] if len(slabs) == 1 else sum(map(_padded, slabs))
    ends = (
        begin + length + has_records * (numrecs - 1) * recsize
        for has_records, length, begin in variables
        if numrecs or not has_records
    )
    if (end := max(ends, default=0)) > size:
        raise FormatError(f"the file ends here, but its header declares {end:,} bytes", offset=size)


def _padded(size: int) -> int:
    return size + -size % 4
