"""What `up` shows: a live table in a terminal, and a line per change anywhere else."""

import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.text import Text

from stationflow.alerting.overview import Overview
from stationflow.cli import status
from stationflow.cli.terminal import output
from stationflow.core.names import printable
from stationflow.health.verdicts.status import NetworkStatus


@dataclass
class LogTail:
    """A reader of the lines that a child process adds to its log."""

    path: Path
    _offset: int = field(init=False)

    def __post_init__(self) -> None:
        self._offset = self.path.stat().st_size if self.path.exists() else 0

    def lines(self) -> list[str]:
        with suppress(OSError), self.path.open("rb") as file:
            if file.seek(0, 2) < self._offset:
                self._offset = 0
            file.seek(self._offset)
            whole = file.read().rpartition(b"\n")
            self._offset += len(whole[0] + whole[1])
            return whole[0].decode(errors="replace").splitlines()
        return []


class Screen:
    """The output of `up`: a live table, or log lines where there is no terminal."""

    def __init__(self) -> None:
        self._console = Console(highlight=False)
        self._live: Live | None = None
        self._overview: Overview | None = None
        self._footer: Sequence[tuple[str, str]] = ()
        self._shown: dict[str, tuple[str, list[str]]] = {}

    @property
    def is_terminal(self) -> bool:
        return self._console.is_terminal and not self._console.is_dumb_terminal

    def say(self, line: str) -> None:
        with suppress(OSError):  # The terminal may have closed, and the servers must still stop.
            self._console.print(Text(printable(line)), soft_wrap=True)

    @contextmanager
    def showing(self, footer: Sequence[tuple[str, str]]) -> Iterator[None]:
        """Shows the live table within the block.

        `footer` has labelled addresses that stay in sight.
        """
        self._footer = footer
        if not self.is_terminal:
            for label, text in footer:
                self.say(f"{label}: {text}")
            yield
            return
        with Live(self._page(None), console=self._console, auto_refresh=False) as self._live:
            yield

    def show(self, network: NetworkStatus, overview: Overview | None = None) -> None:
        self._overview = overview
        if self._live:
            self._live.update(self._page(network), refresh=True)
            return
        stamp = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime())
        for verdict in network.verdicts:
            if self._shown.get(verdict.station) != (now := (verdict.state, verdict.faults)):
                self._shown[verdict.station] = now
                reasons = "; ".join(verdict.reasons)
                self.say(f"{stamp} {verdict.state:<7} {verdict.station} {reasons}".rstrip())

    def _page(self, network: NetworkStatus | None) -> RenderableType:
        """The table with as many stations as fit.

        A row takes up to four lines in a narrow terminal.
        """
        height = self._console.height
        room = min(len(network.verdicts), height) if network else 0
        while True:
            page = self._page_of(network, room)
            excess = len(self._console.render_lines(page, pad=False)) - height + 1
            if excess <= 0 or room <= 1:
                return page
            room = max(1, room - 1 - excess // 4)

    def _page_of(self, network: NetworkStatus | None, room: int) -> RenderableType:
        verdicts = network.verdicts if network else []
        lines = status.notices(network, self._overview) if network else []
        notices = [Text(printable(each), "yellow") for each in lines]
        counts = Counter(verdict.state for verdict in verdicts)
        summary = ", ".join(f"{count} {state}" for state, count in counts.items())
        clock = time.strftime("%H:%M:%S UTC", time.gmtime())
        parts: list[RenderableType] = [
            "",
            Text.assemble(("stationflow", "bold"), f"  {clock}  {summary or 'waiting for files'}"),
            "",
        ]
        if verdicts:
            parts.append(output.table(*status.table(verdicts[:room], self._overview, draw=True)))
        if len(verdicts) > room:
            parts.append(Text(f"and {len(verdicts) - room} more: `stationflow status`", "dim"))
        footer = [
            Text.assemble((f"{label:<9}", "dim"), printable(text)) for label, text in self._footer
        ]
        return Group(*parts, *notices, "", *footer, Text("Ctrl-C stops everything.", "dim"))
