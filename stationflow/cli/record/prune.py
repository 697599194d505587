"""`prune`: shows what `[retention]` would remove, and removes it after a yes."""

import time
from collections import Counter, defaultdict
from collections.abc import Sequence
from contextlib import closing

from stationflow.cli import connections
from stationflow.cli.terminal import output
from stationflow.cli.terminal.prompts import confirm
from stationflow.core.batch import Series, Span
from stationflow.core.errors import UserError
from stationflow.core.names import printable, suggestion
from stationflow.core.wording import stamp
from stationflow.settings.model import Settings
from stationflow.store.influx.write import Writer
from stationflow.store.inventory import count_stored
from stationflow.store.retention.pruning import plan_pruning, remove


def run(settings: Settings, yes: bool) -> None:
    retention = settings.retention
    if not (retention.samples or retention.status):
        print('nothing is removed, since [retention] is not set; an example is samples = "90d"')
        return
    influx = connections.existing_database(settings)
    if not influx.server.deletes:
        raise UserError(
            f"InfluxDB at {settings.influx.url} cannot delete, so [retention] has no effect. A "
            "retention period of the database itself would also remove the summaries and the log"
        )
    plan = plan_pruning(influx, retention, time.time_ns())
    known = sorted({series.measurement for series in plan.states})
    for name in retention.samples if isinstance(retention.samples, dict) else ():
        if name not in known:
            print(printable(f"no station has the measurement {name}; {suggestion(name, known)}"))
    if not plan.spans:
        print("nothing is old enough to be removed")
        return
    counts = count_stored(influx, [*plan.samples])
    rows = [*_rows(plan.samples, counts), *_rows(plan.status, None)]
    output.print_table(("station", "measurement", "from", "before", ">values"), rows)
    print(f"{counts.total():,} values would go. Summaries, gaps, incidents and the log stay")
    if confirm(yes):
        with closing(Writer(influx)) as writer:
            for span in output.with_progress(plan.spans, "pruning"):
                remove(writer, plan, span)
        print(f"removed {counts.total():,} values{' and the old status' * bool(plan.status)}")


def _rows(spans: Sequence[Span], counts: Counter[Series] | None) -> list[list[str]]:
    """A row for each station and measurement. Status points are not counted."""
    groups: dict[tuple[str, str], list[Span]] = defaultdict(list)
    for span in spans:
        station = "all" if counts is None else dict(span.series.tags).get("station", "")
        groups[station, span.series.measurement].append(span)
    return [
        [
            *names,
            stamp(min(each.start for each in own))[:10],
            stamp(max(each.stop for each in own))[:10],
            "status" if counts is None else f"{sum(counts[each.series] for each in own):,}",
        ]
        for names, own in sorted(groups.items())
    ]
