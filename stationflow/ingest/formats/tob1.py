"""Campbell Scientific TOB1: five lines of text, then records of one length."""

from collections.abc import Iterable, Sequence
from functools import partial

import numpy as np

from stationflow.core.batch import SECOND
from stationflow.ingest.formats.campbell.decoder import BinaryTableDecoder, Header
from stationflow.ingest.formats.campbell.records import EPOCH, cells, record_type, stamps
from stationflow.ingest.formats.common.interface import Format, FormatError
from stationflow.ingest.formats.common.record_errors import Tally
from stationflow.ingest.formats.table.options import TableOptions

_HEADER_LINES = 5


class _Records:
    def __init__(self, header: Header) -> None:
        self._types, self._record = header.types, record_type(header.types, _HEADER_LINES)
        is_counted = {*header.types[:2]} <= {"ULONG", "LONG"}
        if [*header.names[:2]] != ["SECONDS", "NANOSECONDS"] or not is_counted:
            cause = "expected SECONDS and NANOSECONDS first: collect the table with its time stamps"
            raise FormatError(cause, line=2)
        self.toa5_header: Sequence[Sequence[str]] = (
            header.environment[0][1:],
            ["TIMESTAMP", *header.names[2:]],
            ["TS", *header.units[2:]],
            ["", *header.processing[2:]],
        )

    def read(self, data: bytes, offset: int, tally: Tally) -> tuple[int, list[Iterable[str]]]:
        size = self._record.itemsize
        records = np.frombuffer(data, self._record, len(data) // size)
        seconds, nanoseconds = (records[name].astype(np.int64) for name in ("f0", "f1"))
        # A power cut or a failed copy leaves zeros.
        is_sound = (nanoseconds >= 0) & (nanoseconds < SECOND) & (seconds != 0)
        if len(bad := np.flatnonzero(~is_sound)):
            first = offset + int(bad[0]) * size
            tally.lose("the record's time is damaged", offset=first, count=len(bad))
        times = (EPOCH + seconds * SECOND + nanoseconds)[is_sound]
        return records.nbytes, [stamps(times), *cells(records[is_sound], self._types)[2:]]


FORMAT = Format(
    name="tob1",
    recognises=lambda source: source.head.startswith(b'"TOB1",'),
    decoder=partial(BinaryTableDecoder, "TOB1", _HEADER_LINES, _Records),
    options=TableOptions,
)
