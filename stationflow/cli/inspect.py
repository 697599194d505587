"""`inspect`: what is in a file."""

import glob
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from threading import Event
from typing import Any

from stationflow.cli.terminal import output
from stationflow.core.batch import Batch, Series, is_text, present
from stationflow.core.errors import UserError
from stationflow.core.names import printable
from stationflow.core.toml import setting
from stationflow.core.wording import stamp
from stationflow.ingest.formats.common.interface import ExplainedBatch
from stationflow.ingest.reading.reader import Problems
from stationflow.ingest.reading.rules import Rules
from stationflow.ingest.reading.whole import read_file
from stationflow.ingest.sources.remote.address import Address, is_url
from stationflow.ingest.sources.remote.once import download
from stationflow.ingest.sources.remote.settings import SourceSettings

_FACTS = "station_info"
_FACT_WIDTH = 100


@dataclass
class _Summary:
    first: int
    last: int
    records: int = 0
    fields: dict[str, dict[str, Any]] = field(default_factory=dict)

    def add(self, batch: Batch) -> None:
        self.first = min(self.first, int(batch.times.min()))
        self.last = max(self.last, int(batch.times.max()))
        self.records += len(batch)
        for name, column in batch.fields.items():
            unit = batch.profile.channel(name).unit if batch.profile else ""
            known = self.fields.setdefault(name, {"unit": unit, "count": 0})
            values = column[present(column)]
            known["count"] += len(values)
            if len(values) and is_text(column):
                known.setdefault("text", values[0])
            elif len(values):
                known["min"] = min(known.get("min", values[0]), values.min())
                known["max"] = max(known.get("max", values[0]), values.max())
                total = known.get("sum", 0.0) + values.sum()
                known["sum"] = min(max(total, -sys.float_info.max), sys.float_info.max)


@contextmanager
def local_copy(place: str, sources: Sequence[SourceSettings]) -> Iterator[tuple[Path, str]]:
    """A file's path, and what to call it. Of a URL with several files, the newest is fetched."""
    if not is_url(place):
        yield Path(place), ""
        return
    with TemporaryDirectory(prefix="stationflow-") as root:
        found, address = (
            download(place, sources, Path(root), Event(), most_files=1),
            Address.parse(place),
        )
        if not found.paths:
            causes = (f"{name}: {cause}" for name, cause in found.problems.items())
            raise UserError(f"cannot read {address}: {next(causes, 'it has no file')}")
        path = Path(found.paths[0])
        is_named = address.place.path.endswith(f"/{path.name}")
        yield path, str(address) if is_named else f"{path.name} at {address}"


def run(
    file: Path,
    rules: Rules,
    style: output.Style,
    plot: Path | None,
    channels: Sequence[str] = (),
    label: str = "",
) -> int:
    name = label or str(file)
    if channels and not plot:
        raise UserError("--channel chooses what --plot draws: give both")
    found: list[Problems] = []
    reading: dict[str, str] = {}

    def batches() -> Iterator[Batch]:
        try:
            for batch in filter(len, read_file(file.absolute(), rules, found.append)):
                reading.update(batch.reading if isinstance(batch, ExplainedBatch) else {})
                yield batch
        except OSError as error:
            raise UserError(f"cannot read {name}: {error.strerror or error}") from None

    summaries = _summarise(batches())
    problems = found[0]
    if style == "csv":
        from stationflow.cli.terminal.records import print_records

        samples = {key: each.fields for key, each in summaries.items() if key.measurement != _FACTS}
        print_records(samples, batches())
    elif style == "json":
        output.print_json(_as_json(name, summaries, problems) | {"reading": reading})
    elif summaries:
        _print_summary(name, summaries, reading)
    for problem in problems.first:
        kind = "" if problem.lost else "warning: "
        print(printable(f"{name}: {kind}{replace(problem, settings=())}"), file=sys.stderr)
    if unlisted := problems.count - sum(problem.count for problem in problems.first):
        print(printable(f"{name}: and {unlisted} more"), file=sys.stderr)
    if not summaries and not problems.lost:
        print(printable(f"{name}: holds no records"), file=sys.stderr)
    if lines := advice(problems):
        rule = ["[[files]]", setting("match", glob.escape(file.name)), *lines]
        print(
            "\nTo settle this, check these lines and add them to the settings:\n", file=sys.stderr
        )
        print("\n".join(map(printable, rule)), file=sys.stderr)
    if plot and summaries:
        from stationflow.cli.plot import draw

        draw(batches(), file.name, plot, channels)
    return int(problems.lost)


def advice(problems: Problems) -> list[str]:
    """The lines to propose for a `[[files]]` rule. For each key, the longest covers the others."""
    lines = [line for problem in problems.first for line in problem.settings]
    return [*{line.partition(" =")[0]: line for line in sorted(lines, key=len)}.values()]


def _summarise(batches: Iterable[Batch]) -> dict[Series, _Summary]:
    summaries: dict[Series, _Summary] = {}
    for batch in batches:
        start = int(batch.times[0])
        summaries.setdefault(batch.series, _Summary(start, start)).add(batch)
    # The series of repeated and estimated times go last, and so do the columns of their tags.
    return dict(sorted(summaries.items(), key=lambda pair: _is_aside(pair[0])))


def _is_aside(series: Series) -> bool:
    return any(key in ("repeat", "estimated") for key, _ in series.tags)


def _tag(summaries: Iterable[Series], key: str) -> str:
    return ", ".join(dict.fromkeys(dict(series.tags)[key] for series in summaries))


def _as_json(file: str, summaries: dict[Series, _Summary], problems: Problems) -> dict[str, Any]:
    return {
        "file": file,
        "format": _tag(summaries, "format") or None,
        "series": [
            {"measurement": series.measurement, "tags": dict(series.tags), **vars(summary)}
            | {"first": stamp(summary.first), "last": stamp(summary.last)}
            for series, summary in summaries.items()
        ],
        "problems": [vars(problem) for problem in problems.first],
    }


def _print_summary(file: str, summaries: dict[Series, _Summary], reading: dict[str, str]) -> None:
    print(printable(f"{file}: {_tag(summaries, 'format')}, station {_tag(summaries, 'station')}"))
    for topic, how in reading.items():
        print(printable(f"  {topic + ':':13}{how}"))
    has_several = len({dict(series.tags)["station"] for series in summaries}) > 1
    for series, summary in summaries.items():
        station = f"station={dict(series.tags)['station']}" * has_several
        words = series.measurement, station, output.describe_tags(series.tags)
        name = printable(" ".join(filter(None, words)))
        span = f"{stamp(summary.first)} to {stamp(summary.last)}"
        if series.measurement == _FACTS:
            print(f"\n{name}")
            facts = {key: each.get("text", each.get("min")) for key, each in summary.fields.items()}
            rows = [(key, str(value)[:_FACT_WIDTH]) for key, value in facts.items()]
            output.print_table(("fact", "value"), rows)
            continue
        print(f"\n{name}: {summary.records:,} records, {span}")
        headings = ("field", "unit", ">values", ">min", ">mean", ">max")
        output.print_table(headings, [_row(*each) for each in summary.fields.items()])


def _row(name: str, known: dict[str, Any]) -> list[str]:
    stats = ["text" if "text" in known else "", "", ""]
    if "sum" in known:
        stats = [f"{x:.8g}" for x in (known["min"], known["sum"] / known["count"], known["max"])]
    return [name, known["unit"], f"{known['count']:,}", *stats]
