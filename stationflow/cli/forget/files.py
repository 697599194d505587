"""`forget --file`: removes what a file gave, or only the rows that it no longer has."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from pathlib import Path

import numpy as np

from stationflow.cli.forget.dialogue import (
    WAY_BACK,
    Routes,
    UnfinishedError,
    able_to_delete,
    is_confirmed,
    open_routes,
)
from stationflow.core.batch import Series
from stationflow.core.errors import UserError
from stationflow.ingest.ledger.blocks import Claim
from stationflow.ingest.ledger.diff import Fate
from stationflow.ingest.ledger.outbox import Outbox, Rival, unshared
from stationflow.ingest.ledger.records import FileRecord
from stationflow.ingest.ledger.store import Ledger, all_files, open_ledger
from stationflow.settings.model import Settings

_CELLS_AT_ONCE = 500_000


@dataclass(frozen=True)
class _Choice:
    """The blocks that are to go from one destination's ledger."""

    ledger: Ledger
    files: dict[int, FileRecord]
    places: dict[int, int]
    """Each block's place in the order of removal, by its id."""

    @classmethod
    def of(cls, ledger: Ledger, paths: Sequence[str], dropped: bool) -> "_Choice":
        files, blocks = {file.id: file for file in map(ledger.find, paths) if file}, ledger.blocks
        claims = chain.from_iterable(
            blocks.dropped(file) if dropped else blocks.unforgotten(file.id)
            for file in files.values()
        )
        return cls(ledger, files, {claim.id: place for place, claim in enumerate(claims)})

    def claims(self) -> Iterator[tuple[Claim, Callable[[Rival], bool]]]:
        """Yields each remaining block, with a function that says whether a rival keeps its
        values."""
        for claim in filter(None, map(self.ledger.blocks.get, self.places)):
            yield claim, partial(self._keeps, claim)

    def _keeps(self, claim: Claim, rival: Rival) -> bool:
        """A value stays if it is also another file's. Of two chosen blocks, the last removes it."""
        if rival.claim.id in self.places:
            return self.places[rival.claim.id] > self.places[claim.id]
        is_later = rival.modified > claim.modified_in(self.files[claim.file])
        return is_later or not rival.claim.block.stale


def run(settings: Settings, path: Path, *, dropped: bool, yes: bool) -> None:
    """Runs the command. A folder or a bundle stands for every file that it holds or held."""
    if settings.influx.url:
        able_to_delete(settings)
    roots = {path.resolve(), path.parent.resolve() / path.name}
    with open_ledger(settings.home) as connection, open_routes(settings) as routes:
        known = (file.path for file in all_files(connection))
        paths = [each for each in known if any(map(Path(each).is_relative_to, roots))]
        ledgers = [Ledger(connection, identity) for identity in routes.identities]
        connection.commit()
        choices = [_Choice.of(ledger, paths, dropped) for ledger in ledgers]
        if not any(choice.files for choice in choices):
            raise UserError(f"the ledger in {settings.home} lists no such file for this database")
        if dropped and not any(choice.places for choice in choices):
            print("no rows have been dropped there, so nothing was removed")
            return
        counts, spans = _listing(choices)
        if not is_confirmed(counts, spans, yes):
            return
        if not yes and _listing(choices)[0] != counts:
            raise UnfinishedError("the file has changed, so nothing was removed: run this again")
        removed = sum(_remove(choice, routes, dropped) for choice in choices)
    if removed != counts.total():
        raise UnfinishedError(
            f"the file changed, so {removed:,} values were removed: run the command again"
        )
    print(f"removed {removed:,} values{'' if dropped else WAY_BACK}")


def _listing(choices: Sequence[_Choice]) -> tuple[Counter[Series], dict[Series, tuple[int, int]]]:
    counts, spans = Counter[Series](), dict[Series, tuple[int, int]]()
    for choice in choices:
        for claim, keeps in choice.claims():
            _, gone = unshared(choice.ledger, claim, keeps)
            if len(times := claim.block.times[gone.any(axis=0)]):
                counts[claim.series] += int(np.count_nonzero(gone))
                known = int(times[0]), int(times[-1]), *spans.get(claim.series, ())
                spans[claim.series] = min(known), max(known)
    return counts, spans


def _remove(choice: _Choice, routes: Routes, dropped: bool) -> int:
    """Removes the chosen blocks, and returns the number of values removed.

    A block is marked unconfirmed while its removal is under way, so a second run lists it again.
    """
    ledger, blocks, removed = choice.ledger, choice.ledger.blocks, 0

    def send(outbox: Outbox) -> Outbox:
        ledger.commit()
        routes.send(outbox.messages)
        outbox.confirm()
        return Outbox(ledger, "")

    outbox = Outbox(ledger, "")
    for claim, keeps in choice.claims():
        removed += outbox.withdraw(choice.files[claim.file], claim, keeps)
        if claim.block.fate is Fate.STORED and not claim.block.is_confirmed:
            # A watcher's write may be under way, and land after this removal. So the watcher
            # removes these values once more.
            blocks.condemn(claim, claim.block.cells())
        fate = Fate.STORED if dropped else Fate.FORGOTTEN
        blocks.update(claim.id, replace(claim.block.unconfirmed(), fate=fate, stale=False))
        done = partial(blocks.delete, [claim.id]) if dropped else partial(blocks.confirm, claim.id)
        outbox.after_ack(done)
        outbox = send(outbox) if outbox.cells > _CELLS_AT_ONCE else outbox
    for file in () if dropped else choice.files.values():
        outbox.after_ack(partial(ledger.save, replace(file, state="skipped", reason="", samples=0)))
    send(outbox)
    return removed
