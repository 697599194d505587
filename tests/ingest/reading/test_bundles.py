"""zip, tar and tgz bundles."""

import gzip
import io
import random
import tarfile
import tracemalloc
import zipfile

import pytest

import stationflow
from stationflow.ingest.reading import bundles
from tests import samples
from tests.ingest.folders import ramp, table
from tests.support import points

KINDS = ("zip", "tar", "tgz", "tar.gz")
DAYS = {f"met_2024061{n}.csv": table(ramp(10 * n, 10 * n + 10)).encode() for n in range(3)}


def bundle(kind, members):
    buffer = io.BytesIO()
    if kind == "zip":
        with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, data in members.items():
                archive.writestr(name, data)
    else:
        with tarfile.open(fileobj=buffer, mode="w" if kind == "tar" else "w:gz") as archive:
            for name, data in members.items():
                entry = tarfile.TarInfo(name)
                entry.size, entry.mtime = len(data), 1_700_000_000
                archive.addfile(entry, io.BytesIO(data))
    return buffer.getvalue()


@pytest.mark.parametrize("kind", KINDS)
def test_every_format_is_read_from_a_bundle(kind, recorder, folder):
    made = [samples.make(name, f"S{n:02}") for n, name in enumerate(samples.FORMATS)]
    members = {"../../readme.txt": b"Notes.\n", "__MACOSX/._a.csv": b"\0\5"}
    for number, sample in enumerate(made):
        packed = number % 2
        members[f"{number}/{sample.name}{'.gz' * packed}"] = (
            gzip.compress(sample.data) if packed else sample.data
        )
        members |= {f"{number}/{name}": data for name, data in sample.companions.items()}
    (path := folder / f"all.{kind}").write_bytes(bundle(kind, members))
    assert recorder.load(folder).states == {"done": 1}
    record = recorder.files()[path.name]
    truth = points(batch for sample in made for batch in sample.truth)
    assert (record.state, record.reason) == ("done", "")
    assert truth.items() <= recorder.stored.items()
    assert truth.items() <= points(stationflow.read(path)).items()
    assert [*folder.parent.rglob("readme.txt")] == []


@pytest.mark.parametrize("kind", KINDS)
def test_bundling_sends_nothing_and_a_corrected_member_finds_what_it_gave(site_folder, kind):
    paths = [site_folder.write(f"hut/{name}", data) for name, data in DAYS.items()]
    site_folder.load()
    site_folder.write(f"hut/june.{kind}", bundle(kind, DAYS))
    for path in paths:
        path.unlink()
    assert site_folder.load() == 0
    corrected = DAYS | {"met_20240610.csv": table(ramp(0, 10) | {0: None}).encode()}
    site_folder.write(f"hut/june.{kind}", bundle(kind, corrected))
    site_folder.load()
    assert site_folder.stored() == {"hut/met": ramp(1, 30)}


def test_a_bad_member_is_named_with_its_bundle_and_the_others_are_stored(direct):
    members = DAYS | {"in.zip": bundle("zip", {"bad.csv": table({40: 1}) + "never,2\n"})}
    (path := direct.folder / "a.tgz").write_bytes(bundle("tgz", members))
    assert f"{path}: in.zip/bad.csv: line 3" in direct.run("load", path, status=1).stderr
    assert direct.count("logger", "T") == 31


@pytest.mark.parametrize("kind", KINDS)
def test_a_cut_or_damaged_bundle_stores_nothing_wrong_and_is_never_done(kind, recorder, folder):
    rng = random.Random(1)
    members = {
        f"m{n}x.csv": table({k: rng.random() for k in range(300)}).encode() for n in range(4)
    }
    data, path = bundle(kind, members), folder / f"a.{kind}"
    path.write_bytes(data)
    truth = points(stationflow.read(path))
    spoilt = [data[:size] for size in (0, 3, 100, len(data) // 3, len(data) // 2)]
    if kind != "tar":  # It has no checksum of its members.
        spoilt += [data[:at] + b"\xff\0" + data[at + 2 :] for at in (500, len(data) // 2)]
    for each in spoilt:
        path.write_bytes(each)
        assert recorder.load(folder).states == {"failed": 1}
        assert recorder.stored.items() <= truth.items()
    path.write_bytes(data)
    assert recorder.load(folder).states == {"done": 1}
    assert len(recorder.stored) == 1200


def nested(depth):
    return bundle("zip", {"in.zip": nested(depth - 1)} if depth > 1 else DAYS)


LIMITS = {
    "a.zip": (lambda: bundle("zip", {"a.csv": bytes(80 << 20)}), "400 times its size"),
    "a.tgz": (lambda: bundle("tgz", {"a.csv": bytes(80 << 20)}), "400 times its size"),
    "gzips.tgz": (
        lambda: bundle("tgz", dict.fromkeys("abcdef", gzip.compress(bytes(20 << 20)))),
        "400 times its size",
    ),
    "many.tar": (lambda: bundle("tar", {f"{n}.csv": b"" for n in range(51)}), "50 members"),
    "deep.zip": (lambda: nested(4), "in.zip/in.zip/in.zip: bundles lie more than the limit of 3"),
}


@pytest.mark.parametrize("name", LIMITS)
def test_past_a_limit_it_is_refused_in_little_memory(name, recorder, folder, monkeypatch):
    monkeypatch.setattr(bundles, "MAX_MEMBERS", 50)
    make, reason = LIMITS[name]
    recorder.load(folder)
    (folder / name).write_bytes(make())
    tracemalloc.start()
    (record,) = recorder.load(folder).refused
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (record.state, recorder.stored) == ("failed", {})
    assert reason in record.reason
    assert peak < 30 << 20
