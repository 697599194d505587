"""Tables, JSON and CSV in which users' text stays text."""

import csv
import json
import sys
from collections.abc import Iterable, Iterator, Sequence
from typing import Literal, TypeVar

from rich.console import Console
from rich.progress import Progress
from rich.table import Table
from rich.text import Text

from stationflow.core.batch import Batch
from stationflow.core.errors import UserError
from stationflow.core.names import inert, printable

Item = TypeVar("Item")
Style = Literal["table", "json", "csv"]
Cell = str | Text

# A spreadsheet runs a cell that starts with one of these as a formula.
_SHORT_CELL = 16


def chosen_style(as_json: bool, as_csv: bool) -> Style:
    if as_json and as_csv:
        raise UserError("choose one of --json and --csv")
    return "json" if as_json else "csv" if as_csv else "table"


def table(headings: Sequence[str], rows: Iterable[Sequence[Cell]]) -> Table:
    """Builds a table. A heading that starts with `>` is aligned right. Short columns never wrap."""
    cells = [[Text(printable(c)) if isinstance(c, str) else c for c in row] for row in rows]
    built = Table(box=None, header_style="bold", pad_edge=False)
    for number, heading in enumerate(headings):
        built.add_column(
            heading.removeprefix(">"),
            justify="right" if heading.startswith(">") else "left",
            overflow="fold",
            no_wrap=all(len(row[number]) <= _SHORT_CELL for row in cells),
        )
    for row in cells:
        built.add_row(*row)
    return built


def print_table(headings: Sequence[str], rows: Iterable[Sequence[Cell]]) -> None:
    """Prints a table. Into a pipe, each row is one whole line."""
    if sys.stdout.isatty():
        Console().print(table(headings, rows))
        return
    lines = [[each.removeprefix(">") for each in headings]]
    lines += [[printable(str(cell)) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    sides = [">" if each.startswith(">") else "<" for each in headings]
    for line in lines:
        cells = zip(line, sides, widths, strict=True)
        print("  ".join(f"{cell:{side}{width}}" for cell, side, width in cells).rstrip())


def print_json(value: object) -> None:
    print(json.dumps(value, indent=2, allow_nan=False))


def print_csv(rows: Iterable[Sequence[object]]) -> None:
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerows(
        [inert(cell) if isinstance(cell, str) else cell for cell in row] for row in rows
    )


def describe_tags(tags: Iterable[tuple[str, str]]) -> str:
    return " ".join(f"{key}={value}" for key, value in tags if key not in ("station", "format"))


def with_progress(items: Sequence[Item], label: str) -> Iterator[Item]:
    """Yields the items. In a terminal, a bar on standard error shows the progress."""
    with _progress() as bar:
        yield from bar.track(items, description=label)


def progress_through(
    streams: Iterable[Iterable[Batch]], spans: Sequence[tuple[int, int]], label: str
) -> Iterator[Batch]:
    """Yields the batches of each stream. The bar shows how far each has come through its span."""
    with _progress() as bar:
        task = bar.add_task(label, total=len(spans))
        for number, (stream, (start, stop)) in enumerate(zip(streams, spans, strict=True)):
            for batch in stream:
                share = (int(batch.times[-1]) - start) / max(stop - start, 1)
                bar.update(task, completed=number + min(max(share, 0), 1))
                yield batch


def _progress() -> Progress:
    console, is_hidden = Console(stderr=True), not sys.stderr.isatty()
    return Progress(console=console, transient=True, redirect_stdout=False, disable=is_hidden)
