"""What every format must do, tried on each one's sample file."""

import gzip
import random
import re

import pytest
from hypothesis import HealthCheck, assume, given, settings
from hypothesis import strategies as st

from stationflow.ingest.formats import known_formats
from stationflow.ingest.formats.common.interface import FormatError, Source
from stationflow.ingest.reading import isolation
from stationflow.ingest.reading import reader as reader_module
from stationflow.ingest.reading.content import Content
from stationflow.ingest.reading.reader import open_reader
from stationflow.ingest.reading.rules import Rules
from tests import samples
from tests.support import REAL_DATA, decode, needs_real_data, points

each_format = pytest.mark.parametrize("name", samples.FORMATS)
WHOLE = [name for name, found in known_formats().items() if found.read_whole]
seeded = settings(
    derandomize=True,
    database=None,
    max_examples=60,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)


def recognisers(path):
    with Content(path) as content:
        source = Source(path, content.read(0, 256 << 10))
    return {f.name for f in known_formats().values() if not f.fallback and f.recognises(source)}


def samples_of(sample, batches):
    return points(batches, {batch.measurement for batch in sample.truth})


def test_every_format_has_a_sample():
    assert sorted(known_formats()) == sorted(samples.FORMATS)


@each_format
def test_a_file_gives_the_values_that_were_written(name, tmp_path):
    sample = samples.make(name)
    reading = decode(sample.write(tmp_path))
    assert reading.problems.first == []
    assert len(points(sample.truth)) > 1000
    assert samples_of(sample, reading.batches) == points(sample.truth)


@each_format
def test_gzip_and_letter_case_change_no_value(name, tmp_path):
    sample = samples.make(name)
    plain = decode(sample.write(tmp_path))
    packed = decode(tmp_path / f"{sample.name}.GZ", gzip.compress(sample.data))
    shouted = decode(tmp_path / sample.name.swapcase(), sample.data)
    assert packed.points == plain.points
    assert list(shouted.points.values()) == list(plain.points.values())


@each_format
def test_no_other_detector_claims_the_file(name, tmp_path):
    wanted = set() if known_formats()[name].fallback else {name}
    assert recognisers(samples.make(name).write(tmp_path)) == wanted


@needs_real_data
def test_each_real_file_is_claimed_by_its_own_format_alone():
    files = sorted(REAL_DATA.glob("*/*"))
    wanted = {path: set() if path.suffix == ".xml" else {path.parent.name} for path in files}
    assert {path: recognisers(path) for path in files} == wanted


@each_format
def test_small_chunks_give_the_same_points(name, tmp_path, monkeypatch):
    path = samples.make(name).write(tmp_path)
    whole = decode(path)
    monkeypatch.setattr(reader_module, "CHUNK_BYTES", 333)
    assert decode(path).points == whole.points


@each_format
@pytest.mark.parametrize("seed", range(3))
def test_a_file_that_arrives_in_slices_never_gives_a_wrong_point(name, seed, tmp_path):
    sample = samples.make(name)
    path = sample.write(tmp_path)
    whole, truth = decode(path).points, points(sample.truth)
    rng = random.Random(seed)
    cuts = sorted(rng.sample(range(400), 8) + rng.sample(range(len(sample.data)), 20))
    reader, batches = None, []
    for cut in [*cuts, len(sample.data)]:
        path.write_bytes(sample.data[:cut])
        with Content(path) as content:
            if reader is None or reader.stopped or not reader.series:
                try:
                    reader = open_reader(path, content, Rules())
                except FormatError:
                    reader = None
            batches += (
                [batch for step in reader.advance(content) for batch in step] if reader else []
            )
        assert samples_of(sample, batches).items() <= truth.items()
    ending = reader.ending()
    assert points(batches + ending.batches) == whole
    assert ending.problems.first == []


@pytest.mark.parametrize("name", WHOLE)
@pytest.mark.parametrize("missing_bytes", [5, 4000])
def test_a_cut_file_that_is_read_whole_gives_nothing_and_fails(name, missing_bytes, tmp_path):
    sample = samples.make(name)
    reading = decode(sample.write(tmp_path), sample.data[:-missing_bytes])
    assert reading.batches == []
    assert re.search("cut short|file ends", str(reading.problems))


@pytest.mark.parametrize("name", [name for name in samples.FORMATS if name not in WHOLE])
def test_a_cut_file_keeps_its_whole_records_and_says_where_it_ends(name, tmp_path):
    sample = samples.make(name)
    cut = len(sample.data) * 3 // 4
    if sample.data.isascii():
        cut = sample.data.index(b"\n", cut) + 4
    reading = decode(sample.write(tmp_path), sample.data[: cut | 1])
    kept = samples_of(sample, reading.batches)
    assert len(kept) >= len(points(sample.truth)) // 2
    assert kept.items() <= points(sample.truth).items()
    (problem,) = [problem for problem in reading.problems.first if problem.lost]
    assert problem.offset or problem.line


@each_format
@seeded
@given(choices=st.data())
def test_damaged_bytes_give_batches_or_a_format_error(name, tmp_path, monkeypatch, choices):
    monkeypatch.setattr(isolation, "STEP_LIMIT_S", 0.5)
    sample = samples.make(name, values=400)
    data = bytearray(sample.data)
    places = st.integers(0, 300) | st.integers(0, len(data) - 1)
    for place, span, noise in choices.draw(
        st.lists(st.tuples(places, st.integers(0, 40), st.binary(max_size=40)), max_size=4)
    ):
        data[place : place + span] = noise
    for place, bit in choices.draw(st.lists(st.tuples(places, st.integers(0, 7)), max_size=6)):
        data[place % len(data)] ^= 1 << bit
    cut = choices.draw(st.none() | places)
    reading = decode(sample.write(tmp_path), bytes(data[:cut]), format=name)
    assert all(batch.tags["format"] == name for batch in reading.batches)


@each_format
@seeded
@given(data=st.binary(min_size=1, max_size=3000))
def test_random_bytes_are_never_a_silent_success(name, tmp_path, data):
    # Hypothesis mixes in words of the source, and a line such as `time,` is an empty table.
    assume(not re.search(rb"[a-zA-Z]{3}", data[:20]))
    reading = decode(tmp_path / samples.make(name, values=400).name, data, format=name)
    assert reading.problems.lost
