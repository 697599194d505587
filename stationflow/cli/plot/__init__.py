"""`inspect --plot`: a picture of a file's samples."""

from collections.abc import Iterable, Sequence
from importlib.util import find_spec
from pathlib import Path

from stationflow.alerting.incident import Incident
from stationflow.cli.plot.overview import Overview
from stationflow.core.batch import Batch
from stationflow.core.errors import UserError
from stationflow.core.names import matches, suggestion


def require_plots(out: Path) -> None:
    if find_spec("matplotlib") is None:
        raise UserError("plots need the extra `plot`: pip install 'stationflow[plot]'")
    if not out.parent.is_dir():
        raise UserError(f"cannot write the plot to {out}: No such file or directory")


def draw(
    batches: Iterable[Batch],
    title: str,
    out: Path,
    channels: Sequence[str] = (),
    incidents: Sequence[Incident] = (),
) -> None:
    """Writes a PNG, or an SVG or PDF if `out` is so named. Raises UserError.

    `channels` are patterns for what to draw, in that order. Without any, it chooses.
    """
    require_plots(out)
    from stationflow.cli.plot.figure import save

    overview = Overview(channels)
    for batch in batches:
        overview.add(batch)
    for pattern in channels:
        if not any(matches(name, pattern) for name in overview.names):
            advice = suggestion(pattern, sorted(overview.names))
            raise UserError(f"no channel with values in {title} matches {pattern}; {advice}")
    overview.mark(incidents)
    try:
        save(overview, title, out)
    except OSError as error:
        raise UserError(f"cannot write the plot to {out}: {error.strerror or error}") from None
