"""`inspect --plot`: a picture of a file's samples."""

from collections.abc import Iterable
from importlib.util import find_spec
from pathlib import Path

from stationflow.cli.plot.overview import Overview
from stationflow.core.batch import Batch
from stationflow.core.errors import UserError


def draw(batches: Iterable[Batch], title: str, out: Path) -> None:
    """Writes a PNG, or an SVG or PDF if `out` is so named. Raises UserError."""
    if find_spec("matplotlib") is None:
        raise UserError("plots need the extra `plot`: pip install 'stationflow[plot]'")
    from stationflow.cli.plot.figure import save

    overview = Overview()
    for batch in batches:
        overview.add(batch)
    try:
        save(overview, title, out)
    except OSError as error:
        raise UserError(f"cannot write the plot to {out}: {error.strerror or error}") from None
