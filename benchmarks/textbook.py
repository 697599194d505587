"""The pipeline as tutorials write it: a JSON message per record, `Point`, batched writes.

It gets stationflow's decoders for free, and computes no health.
"""

import json
import multiprocessing
import time
from multiprocessing.synchronize import Event
from pathlib import Path

from influxdb_client import Point
from kafka import KafkaConsumer, KafkaProducer, TopicPartition

import stationflow
from benchmarks.corpus import Corpus
from benchmarks.rig import make_topics
from stationflow.store.influx.client import InfluxClient
from stationflow.store.influx.settings import InfluxSettings
from tests.site import Site

_BATCH_LINES = 5000


def run(site: Site, corpus: Corpus) -> float:
    """Seconds from the first read to the last acknowledgement, with both halves started."""
    make_topics(site, site.name, partitions=1)
    context = multiprocessing.get_context("spawn")
    ready, records = context.Event(), sum(map(len, corpus.truth))
    arguments = site.kafka, site.name, site.influx.settings, records, ready
    consumer = context.Process(target=_consume, args=arguments)
    consumer.start()
    producer = KafkaProducer(bootstrap_servers=site.kafka, linger_ms=20, batch_size=1 << 18)
    ready.wait(60)
    start = time.perf_counter()
    for path in corpus.folder.glob("*/*"):
        if path.suffix[-1] != "L":
            _produce(producer, site.name, path, corpus.measurement)
    producer.flush()
    consumer.join(900)
    elapsed = time.perf_counter() - start
    producer.close()
    return elapsed


def _produce(producer: KafkaProducer, topic: str, path: Path, measurement: str) -> None:
    for batch in stationflow.read(path):
        if batch.measurement == measurement:
            columns = [column.tolist() for column in batch.fields.values()]
            for at, *values in zip(batch.times.tolist(), *columns, strict=True):
                fields = {k: v for k, v in zip(batch.fields, values, strict=True) if v == v}
                record = {
                    "measurement": measurement,
                    "tags": batch.tags,
                    "time": at,
                    "fields": fields,
                }
                producer.send(topic, json.dumps(record).encode())


def _consume(kafka: str, topic: str, settings: InfluxSettings, records: int, ready: Event) -> None:
    influx = InfluxClient(settings)
    influx.prepare()
    consumer = KafkaConsumer(bootstrap_servers=kafka, max_poll_records=_BATCH_LINES)
    consumer.assign([TopicPartition(topic, 0)])
    consumer.seek(TopicPartition(topic, 0), 0)
    ready.set()
    lines = []
    for number, record in enumerate(consumer, 1):
        lines.append(Point.from_dict(json.loads(record.value)).to_line_protocol())
        if len(lines) == _BATCH_LINES or number == records:
            influx.write("\n".join(lines).encode())
            lines = []
        if number == records:
            return
