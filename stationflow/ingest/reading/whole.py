"""Reads a finished file or bundle once, with no ledger."""

from collections.abc import Callable, Generator, Iterator, Mapping
from dataclasses import replace
from pathlib import Path

from stationflow.core.batch import Batch
from stationflow.ingest.formats import is_sidecar, unknown_format
from stationflow.ingest.formats.common.interface import FormatError, Problem
from stationflow.ingest.reading.bundles import Bundle, holds_bundle
from stationflow.ingest.reading.content import Content, Stream
from stationflow.ingest.reading.reader import Problems, RewrittenError, open_reader
from stationflow.ingest.reading.rules import Rules
from stationflow.ingest.sources.scan import Selection


def read_file(path: Path, rules: Rules, report: Callable[[Problems], None]) -> Iterator[Batch]:
    """Every batch of a finished file or bundle; then `report` gets its problems. Raises OSError."""
    with Content(path) as content:
        if holds_bundle(path.name, content):
            problems = yield from _read_bundle(path, content, rules)
        else:
            unknown = Problem(unknown_format(), 0)
            problems = (yield from _read_whole(path, content, rules)) or Problems(
                [unknown], 1, True
            )
    report(problems)


def _read_whole(
    path: Path, content: Stream, rules: Rules, labels: Mapping[str, bytes] | None = None
) -> Generator[Batch, None, Problems | None]:
    try:
        reader = open_reader(path, content, rules, labels=labels)
        if reader is None:
            return None
        for batches in reader.advance(content, is_finished=True):
            yield from batches
    except FormatError as error:
        return Problems([error.problem], 1, lost=True)
    except RewrittenError:
        raise OSError("the file was rewritten while it was being read") from None
    ending = reader.ending()
    yield from ending.batches
    return ending.problems


def _read_bundle(path: Path, content: Stream, rules: Rules) -> Generator[Batch, None, Problems]:
    bundle, problems = Bundle(str(path), content, Selection().takes_member), Problems()

    def add(member: str, problem: Problem) -> None:
        name = member.removeprefix(str(path)).lstrip("!/")
        cause = f"{name}: {replace(problem, count=1)}" if name else problem.cause
        problems.add(Problem(cause, count=problem.count, lost=problem.lost))

    try:
        for _ in bundle.check():
            pass
        for member in bundle.members():
            if member.path not in bundle.damage and not is_sidecar(Path(member.path).name):
                found = yield from _read_whole(
                    Path(member.path), member.open(), rules, bundle.labels
                )
                for problem in found.first if found else ():
                    add(member.path, problem)
    except FormatError as error:
        problems.add(error.problem)
    for damaged, cause in bundle.damage.items():
        add(damaged, Problem(cause))
    return problems
