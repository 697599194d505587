"""Campbell Scientific TOA5: lines of file facts, names, units and processing, then the records."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import zip_longest

from stationflow.ingest.formats.common.interface import Format, FormatError, Source
from stationflow.ingest.formats.common.text import head_lines
from stationflow.ingest.formats.table.cells import Dialect, trimmed
from stationflow.ingest.formats.table.decoder import TableDecoder
from stationflow.ingest.formats.table.layout import Heading, Kind, Layout, kind_by_unit
from stationflow.ingest.formats.table.options import TableOptions
from stationflow.ingest.formats.table.origin import Origin

_OPENING = re.compile(r'\s*"?TOA5"? *([,;\t])', re.IGNORECASE)
_FACTS = ("station", "logger", "serial", "os", "program", "signature", "table")
_TITLE_LINES = 10
# A sample (Smp) may be of either kind. TMx and TMn are the times of an extreme.
_KINDS: dict[str, Kind] = {
    **dict.fromkeys(("avg", "max", "min", "std", "tot", "med", "wvc", "cov", "hst"), "number"),
    **dict.fromkeys(("tmx", "tmn"), "text"),
}


def _opening(lines: Sequence[str]) -> tuple[int, Dialect] | None:
    for at, line in enumerate(lines[:_TITLE_LINES]):
        if found := _OPENING.match(line):
            return at, Dialect(found[1])
    return None


def describe(origin: Origin, lines: Sequence[str], complete: bool) -> Layout | None:
    if not (opening := _opening(lines)):
        if complete or len(lines) >= _TITLE_LINES:
            raise FormatError('not TOA5: expected a first line that starts with "TOA5"', line=1)
        return None
    start, dialect = opening
    filled = [at for at in range(start, len(lines)) if lines[at].strip()][:4]
    if len(filled) < 4:
        if complete:
            raise FormatError("the file ends inside its four header lines", line=len(lines))
        return None
    details, names, units, processing = (dialect.split(lines[at]) for at in filled)
    if any(re.match(r"\d{4}-\d\d-\d\d", cells[0]) for cells in (names, units, processing)):
        cause = "expected lines of names, units and processing before the first record"
        raise FormatError(cause, line=filled[1] + 1)
    names = trimmed(names)
    columns = list(zip_longest(names, units, processing, fillvalue=""))[: len(names)]
    facts = dict(zip(_FACTS, details[1:], strict=False))
    station, table = facts.pop("station", ""), facts.pop("table", "")
    same_table = rf"[^\w\n]+{re.escape(station)}\W.*\W{re.escape(table)}\W*$"
    options = origin.options
    # An analyser's own clock, in columns such as `seconds` and `nanoseconds`, is not the record's.
    if (*names[:1], *units[:1]) == ("TIMESTAMP", "TS") and not options.time_columns:
        options = replace(options, time_columns=("TIMESTAMP",))
    return Layout(
        "logger",
        lines[: filled[-1] + 1],
        dialect,
        [
            Heading(name, unit, _KINDS.get(process.lower()) or kind_by_unit(unit))
            for name, unit, process in columns
        ],
        options,
        tags={"station": origin.station or station, "table": table},
        conventional_flags=False,
        start=origin.start(),
        aside=r'"?TOA5\b.*',
        foreign=rf'"?TOA5(?!(?m:{same_table}))',
        facts=facts,
    )


def _recognises(source: Source) -> bool:
    return _opening(head_lines(source.head)) is not None


FORMAT = Format(
    name="toa5",
    recognises=_recognises,
    decoder=partial(TableDecoder, describe),
    names=r"TOA5_.*\.dat",
    options=TableOptions,
    is_table=True,
)
