from datetime import UTC, datetime, timedelta

import numpy as np

from stationflow.core.batch import MINUTE, Batch
from tests.samples import Sample
from tests.support import ns


def header(station, hour, elements="HDZF", kind="R"):
    at = datetime(2021, 3, 1, tzinfo=UTC) + timedelta(hours=hour)
    month = "JANFEBMARAPRMAYJUNJULAUGSEPOCTNOVDEC"[3 * at.month - 3 :][:3]
    return f"{station} {month}{at:%d%y %j %H} {elements} {kind} EDI 03963500 001234 {'R' * 16}\r\n"


def line(words):
    return "{:7} {:7} {:7} {:6}  {:7} {:7} {:7} {:6}\r\n".format(*words)


def make(station, values, seed):
    """More than a day's values make a list of days joined."""
    hours, code = max(2, values // 240), station[-3:]
    words = np.random.default_rng(seed).integers(-40, 40, (hours * 60, 4))
    words += (200_000, -1500, 440_000, 483_000)
    text = "".join(
        header(code, hour) + "".join(map(line, block))
        for hour, block in enumerate(words.reshape(hours, 30, 8).tolist())
    )
    fields = dict(zip("HDZF", (words / (10, 100, 10, 10)).T, strict=True))
    tags = {"station": code, "format": "imf", "interval": "1m", "kind": "variation"}
    truth = Batch("geomag", tags, ns("2021-03-01") + np.arange(hours * 60) * MINUTE, fields)
    return Sample(f"MAR0121.{code}", text.encode(), [truth])
