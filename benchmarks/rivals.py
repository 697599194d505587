"""The same work done by Telegraf and by MagPy, where they are given."""

import gzip
import json
import subprocess
from collections.abc import Iterator
from contextlib import closing, suppress
from functools import partial
from pathlib import Path
from statistics import median

import polars as pl
from kafka.errors import KafkaError

import stationflow
from benchmarks import throughput
from benchmarks.corpus import Corpus, make_corpus
from benchmarks.rig import Figure, broker, make_topics, require, scratch, timed, wait_for
from benchmarks.stations import VALUES, Network
from stationflow.core.frames import to_frame
from stationflow.core.kafka.cluster import KafkaCluster
from stationflow.core.kafka.settings import KafkaSettings
from tests.site import Site
from tests.support import REAL_DATA

_AGENT = """
[agent]
omit_hostname = true
quiet = true
precision = "1ns"
skip_processors_after_aggregators = true
metric_batch_size = 5000
metric_buffer_limit = 3000000
"""
_BULK, _LIVE = 'flush_interval = "200ms"\n', 'flush_interval = "100ms"\n'
_KAFKA = 'version = "3.6.0"\n'
_STATION_TABLE = f"""
name_override = "logger"
data_format = "csv"
csv_header_row_count = 1
csv_column_types = {json.dumps(["string", "string", *["float"] * VALUES])}
csv_tag_columns = ["station"]
csv_timestamp_column = "time"
csv_timestamp_format = "2006-01-02T15:04:05Z07:00"
"""
_MAGPY = """
import json, statistics, sys, time
from magpy.stream import read
def once():
    start = time.perf_counter()
    rows = len(read(sys.argv[1]))
    return time.perf_counter() - start, rows
once()
runs = [once() for _ in range(5)]
print(json.dumps([statistics.median(seconds for seconds, _ in runs), runs[0][1]]))
"""


def against_telegraf(binary: Path, values: int, repeats: int) -> Iterator[Figure]:
    with scratch() as root, broker() as kafka:
        corpus = make_corpus(root, "icebridge", values)
        # Telegraf cannot date seconds of the day, so it gets the same points with Unix times.
        for number, batch in enumerate(corpus.truth):
            frame = to_frame(batch).with_columns(pl.col("time").to_physical(), **{
                key: pl.lit(value) for key, value in batch.tags.items()
            })  # fmt: skip
            frame.write_csv(root / f"{number}.telegraf")
        routes = {"direct": throughput.direct, "through Kafka": throughput.through_kafka}
        for name, ours in routes.items():
            theirs = partial(_telegraf, binary, root, name != "direct")
            runs = [
                [throughput.rate(r, corpus, kafka) for r in (ours, theirs)] for _ in range(repeats)
            ]
            yield Figure(
                f"IceBridge {name} / Telegraf", f"{throughput.ratio(*zip(*runs, strict=True)):.1f}"
            )


def _telegraf(binary: Path, root: Path, use_kafka: bool, site: Site, corpus: Corpus) -> float:
    first = corpus.truth[0]
    types = ["string", *["float"] * len(first.fields), *["string"] * len(first.tags)]
    source = f"""
[[inputs.file]]
files = ["{root}/*.telegraf"]
name_override = "airborne"
data_format = "csv"
csv_header_row_count = 1
csv_column_types = {json.dumps(types)}
csv_tag_columns = {json.dumps(list(first.tags))}
csv_skip_values = [""]
csv_timestamp_column = "time"
csv_timestamp_format = "unix_ns"
"""
    if not use_kafka:
        once = [*_command(binary, site, "direct", _BULK + source + _store(site)), "--once"]
        return timed(lambda: subprocess.run(once, check=True, capture_output=True))
    _start_consumer(binary, site, _BULK)
    sender = _command(binary, site, "send", _BULK + source + _send(site))
    records = sum(map(len, corpus.truth))

    def deliver() -> None:
        subprocess.run([*sender, "--once"], check=True, capture_output=True)
        wait_for(lambda: site.count("airborne", "lat") >= records, every_s=0.5)

    return timed(deliver)


def tail(binary: Path, site: Site, network: Network) -> list[int]:
    """Follows a network's CSV files, through Kafka. Returns the ids of its two processes."""
    source = f"""
[[inputs.tail]]
files = ["{site.folder}/*/*.csv"]
initial_read_offset = "beginning"
path_tag = ""
max_undelivered_lines = 50000
{_STATION_TABLE}"""
    consumer = _start_consumer(binary, site, _LIVE)
    return [_start(site, _command(binary, site, "send", _LIVE + source + _send(site))), consumer]


def load_tables(binary: Path, site: Site, folder: Path) -> list[str]:
    """The command that loads the CSV files in each station's folder, once."""
    source = f'[[inputs.file]]\nfiles = ["{folder}/*/*.csv"]\n{_STATION_TABLE}'
    return [*_command(binary, site, "load", _BULK + source + _store(site)), "--once"]


def _store(site: Site) -> str:
    return f"""
[[outputs.influxdb]]
urls = ["{site.influx.settings.url}"]
database = "{site.name}"
skip_database_creation = true
content_encoding = "identity"
timeout = "60s"
"""


def _send(site: Site) -> str:
    return f'[[outputs.kafka]]\nbrokers = ["{site.kafka}"]\ntopic = "{site.name}"\n{_KAFKA}'


def _command(binary: Path, site: Site, name: str, text: str) -> list[str]:
    (path := site.root / f"{name}.conf").write_text(_AGENT + text)
    return [str(binary), "--config", str(path)]


def _start(site: Site, command: list[str]) -> int:
    process = site.enter_context(subprocess.Popen(command, stderr=subprocess.DEVNULL))
    site.callback(process.kill)
    return process.pid


def _start_consumer(binary: Path, site: Site, pace: str) -> int:
    fetch = f"""
[[inputs.kafka_consumer]]
brokers = ["{site.kafka}"]
topics = ["{site.name}"]
consumer_group = "{site.name}"
max_undelivered_messages = 50000
kafka_{_KAFKA}"""
    make_topics(site, site.name)
    consumer = _start(site, _command(binary, site, "store", pace + fetch + _store(site)))
    with closing(KafkaCluster(KafkaSettings(servers=site.kafka))) as cluster:
        wait_for(partial(_has_group, cluster, site.name))
    return consumer


def _has_group(cluster: KafkaCluster, name: str) -> bool:
    with suppress(KafkaError):  # A new broker is still loading its groups.
        return name in {group["group_id"] for group in cluster.admin.list_groups()}
    return False


def against_magpy(python: Path) -> Iterator[Figure]:
    with scratch() as root:
        day = root / "wic20180829vsec.sec"
        day.write_bytes(gzip.decompress((REAL_DATA / "iaga2002" / f"{day.name}.gz").read_bytes()))
        for name, path in (
            ("IAF month", REAL_DATA / "iaf/bel09jan.bin"),
            ("IAGA-2002 second-day", day),
        ):
            batches = [b for b in stationflow.read(path) if b.tags.get("interval") in ("1s", "1m")]
            ours = median(timed(lambda path=path: list(stationflow.read(path))) for _ in range(15))
            answer = subprocess.run(
                [python, "-c", _MAGPY, path], check=True, capture_output=True, cwd=root
            )
            theirs, rows = json.loads(answer.stdout.splitlines()[-1])
            require(sum(map(len, batches)), rows, "the number of records")
            yield Figure(f"decoding a real {name} / MagPy", f"{theirs / ours:.0f}")
