"""The stations as Prometheus metrics."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from stationflow.core.batch import SECOND
from stationflow.health.verdicts.pipeline_checks import PIPELINE_CHECKS
from stationflow.health.verdicts.verdict import LEVELS
from stationflow.store.heartbeats import SourceReport
from stationflow.web.source import Snapshot


def _gauge(name: str, meaning: str, *labels: str) -> GaugeMetricFamily:
    return GaugeMetricFamily(f"stationflow_{name}", meaning, labels=labels)


@dataclass(frozen=True)
class StatusCollector(Collector):
    """The gauges of one snapshot. A stale snapshot gives no station, so that none seems well."""

    snapshot: Snapshot
    now: int

    def collect(self) -> Iterator[Metric]:
        is_fresh = not self.snapshot.trouble(self.now)
        up = _gauge("status_up", "1 while the status can be read from InfluxDB")
        up.add_metric([], is_fresh)
        yield up
        if not (is_fresh and (network := self.snapshot.network)):
            return
        pipeline = _gauge("pipeline_check_failed", "1 while the pipeline fails a check", "check")
        for name in PIPELINE_CHECKS:
            pipeline.add_metric([name], bool(network.pipeline[name]))
        level = _gauge("station_level", "0 archive, 1 ok, 2 warning, 3 alarm", "station")
        failed = _gauge(
            "station_check_failed", "1 for each failing check", "station", "check", "severity"
        )
        age = _gauge("station_data_age_seconds", "The age of the newest sample", "station")
        info = _gauge("station_info", "1, for joining", "station", "group", "format")
        for verdict in network.verdicts:
            station = verdict.station
            level.add_metric([station], LEVELS[verdict.state])
            info.add_metric([station, verdict.group or "", verdict.format], 1)
            for failure in verdict.failures:
                failed.add_metric([station, failure.check, failure.severity], 1)
            if verdict.newest is not None:
                age.add_metric([station], (network.now - verdict.newest) / SECOND)
        yield from (pipeline, level, failed, age, info)
        yield from _of_sources(network.sources)


def _of_sources(sources: Sequence[SourceReport]) -> Iterator[Metric]:
    labels = "source", "watcher"
    up = _gauge("source_up", "1 while the source's last attempt has worked", *labels)
    last = _gauge("source_last_success_timestamp_seconds", "When all was last fetched", *labels)
    fetched = CounterMetricFamily("stationflow_source_bytes", "Bytes fetched", labels=labels)
    info = _gauge("source_info", "1, for joining", *labels, "url", "state", "error")
    for source in sources:
        names = [source.name, source.watcher]
        up.add_metric(names, bool(source.last_success and not source.error))
        last.add_metric(names, source.last_success / SECOND)
        fetched.add_metric(names, source.bytes)
        info.add_metric([*names, source.url, source.state, source.error], 1)
    yield from (up, last, fetched, info) if sources else ()
