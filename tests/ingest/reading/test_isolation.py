"""Formats that need the whole file: their worker process, and files that grow."""

import os
import re
import signal
import sys
import time
import zipfile

import netCDF4
import pytest

from stationflow.core.batch import Batch
from stationflow.core.profile import Profile
from stationflow.ingest.formats import known_formats
from stationflow.ingest.formats.common.interface import Format, FormatError, Source
from stationflow.ingest.reading import file_states, isolation, reader
from stationflow.ingest.sources.scan import signature
from tests import samples
from tests.support import decode, eventually, points


def unruly(source, path):
    """A library that does what its file says."""
    word = path.read_text()
    if word == "crash":
        os.kill(os.getpid(), signal.SIGSEGV)
    elif word == "spin":
        re.match(r"(a+)+b", "a" * 100)
    elif word == "allocate":
        bytes(2 * isolation.MAX_MEMORY_BYTES)
    while word == "wait" and not source.path.with_name(".go").exists():
        source.path.with_name(".begun").touch()
        time.sleep(0.01)
    print("noise", flush=True)
    yield Batch("logger", {"station": word}, [10**18], {"T": [1.5]}, Profile())


@pytest.fixture
def unruly_format(monkeypatch):
    found = Format("unruly", lambda source: source.name.endswith(".unruly"), read_whole=unruly)
    monkeypatch.setitem(known_formats(), "unruly", found)


@pytest.mark.usefixtures("unruly_format")
@pytest.mark.parametrize(
    ("word", "cause"),
    [
        ("crash", "its library crashed (Segmentation fault"),
        ("spin", "did not finish within the time limit"),
        ("allocate", "more than the limit of 4 GiB of memory"),
    ],
)
def test_a_library_that_breaks_costs_only_its_file(word, cause, recorder, folder, monkeypatch):
    monkeypatch.setattr(isolation, "STEP_LIMIT_S", 0.2)
    (folder / "bad.unruly").write_text(word)
    (folder / "good.unruly").write_text("good")
    recorder.load(folder)
    files = recorder.files()
    assert (files["bad.unruly"].state, files["good.unruly"].state) == ("failed", "done")
    assert cause in files["bad.unruly"].reason
    assert len(recorder.stored) == 1


@pytest.mark.usefixtures("unruly_format")
def test_other_files_are_read_while_a_library_hangs(recorder, folder, monkeypatch):
    monkeypatch.setattr(reader, "_PATIENCE_S", 0.1)
    (folder / "a.unruly").write_text("wait")
    with recorder.watching(folder):
        eventually((folder / ".begun").exists)
        for name in ("toa5", "netcdf"):
            samples.make(name).write(folder)
        truth = points(batch for name in ("toa5", "netcdf") for batch in samples.make(name).truth)
        eventually(lambda: truth.items() <= recorder.stored.items())
        before = len(recorder.stored)
        (folder / ".go").touch()
        eventually(lambda: len(recorder.stored) > before)


def test_many_small_files_share_a_few_workers(recorder, folder, monkeypatch):
    started, start = [], isolation._start
    monkeypatch.setattr(isolation, "_start", lambda: started.append(1) or start())
    for number in range(20):
        samples.make("netcdf", f"S{number:02}", values=60).write(folder)
    assert recorder.load(folder).states.keys() == {"done"}
    assert len(started) <= 2 * isolation.MAX_BUSY_WORKERS


@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_a_file_that_its_writer_keeps_open_sends_only_its_new_records(kind, recorder, folder):
    path = folder / "met.nc"
    with netCDF4.Dataset(path, "w", format=kind) as file, recorder.stepping(folder) as look:
        file.createDimension("time", None)
        file.createVariable("time", "i4", ["time"]).units = "minutes since 2021-06-01"
        file.createVariable("T", "f4", ["time"]).units = "degC"
        for minute in range(1, 4):
            file["time"][minute - 1], file["T"][minute - 1] = minute, minute / 2
            file.sync()
            look(path)
            assert [*points([m.batch for m in recorder.messages], {"logger"}).values()] == [
                minute / 2
            ]
            recorder.sent()
    assert recorder.files()["met.nc"].state == "done"


def test_a_file_that_was_skipped_is_read_once_its_format_is_known(recorder, folder, monkeypatch):
    sample = samples.make("tob3")
    sample.write(folder / "hut")
    with zipfile.ZipFile(folder / "old.zip", "w") as bundle:
        bundle.writestr("a.dat", (member := samples.make("tob3", "ZIP")).data)
    with monkeypatch.context() as patch:
        patch.delitem(known_formats(), "tob3")
        patch.setattr(file_states, "settled_signature", lambda status, _: signature(status))
        assert recorder.load(folder).states.keys() == {"skipped"}
    recorder.load(folder)
    assert points(sample.truth + member.truth).items() <= recorder.stored.items()


@pytest.mark.parametrize(
    ("name", "module"), [("netcdf", "netCDF4"), ("cdf", "cdflib"), ("xlsx", "fastexcel")]
)
def test_a_missing_library_is_named_by_its_extra(name, module, tmp_path, monkeypatch):
    path = samples.make(name).write(tmp_path)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(FormatError, match=re.escape(f"pip install 'stationflow[{name}]'")):
        list(known_formats()[name].read_whole(Source(path, b""), path))


def test_a_file_past_the_limit_of_size_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(reader, "MAX_WHOLE_FILE_BYTES", 1000)
    assert "is larger than the limit" in str(
        decode(samples.make("netcdf").write(tmp_path)).problems
    )
