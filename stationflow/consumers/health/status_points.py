"""The status as points in InfluxDB, for Grafana's panels and rules."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

from stationflow.consumers.health.checks import CHECKS
from stationflow.consumers.health.verdict import LEVELS
from stationflow.core.batch import SECOND, Batch, single

if TYPE_CHECKING:
    from stationflow.consumers.health.status import NetworkStatus

PERIOD_S = 10


class StatusPoints:
    """Turns each status into points of `station_status` and `pipeline`. Keep one for all."""

    def batches(
        self, network: "NetworkStatus", positions: Mapping[str, tuple[float, float]]
    ) -> Iterator[Batch]:
        # A round time, so that two consumers that both act as leader write one point.
        stamp = network.now // (PERIOD_S * SECOND) * PERIOD_S * SECOND
        yield single("pipeline", {"role": "status"}, stamp, network.pipeline)
        for verdict in network.verdicts:
            lat, lon = positions.get(verdict.station, (None, None))
            fields: dict[str, float | str | None] = {
                "state": verdict.state,
                "level": LEVELS[verdict.state],
                "reason": "; ".join(verdict.reasons) or "ok",
                "data_format": verdict.format,
                "data_measurement": verdict.measurement,
                "newest_ms": None if verdict.newest is None else verdict.newest // 1_000_000,
                "data_age_s": verdict.data_age_s,
                "silence_s": verdict.silence_s,
                "transit_s": verdict.transit_s,
                "availability": verdict.availability,
                "lat": lat,
                "lon": lon,
                **{check: float(check in verdict.faults) for check in CHECKS},
            }
            yield single("station_status", {"station": verdict.station}, stamp, fields)
