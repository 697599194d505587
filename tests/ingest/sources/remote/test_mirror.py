"""Files from real servers: what arrives in the spool, and what that costs."""

import os
import random
import re
import subprocess
import time
from datetime import UTC, datetime, timedelta

import pytest

from stationflow.core.errors import ServiceError
from stationflow.ingest.sources.remote.once import survey
from stationflow.ingest.sources.remote.protocols.interface import LinkError, LoginError
from stationflow.ingest.sources.remote.transfer import HEAD_BYTES, OVERLAP_BYTES
from tests.ingest.sources.remote.servers import PASSWORD

KINDS = ["sftp", "ftp", "ftps", "old-ftp", "http", "https", "json", "s3"]
DATA = random.Random(1).randbytes(300_000)
OVERLAP = HEAD_BYTES + OVERLAP_BYTES


@pytest.fixture(params=KINDS)
def place(request, place_on):
    return place_on(request.param)


def altered(data, at):
    return data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]


def day(ago):
    return datetime.now(UTC) - timedelta(ago)


def test_a_tree_arrives_once_and_what_vanishes_there_stays_here(place):
    wanted = {"a.dat": DATA, "2026/sub dir/bø 1&2.dat": b"two", "-l.dat": b"three"}
    for name, data in (wanted | dict.fromkeys(["x.log", "old/c.dat", ".d.dat"], b"no")).items():
        place.put(name, data)
    options = {"include": ["*.dat"], "exclude": ["old"]}
    place.start(**options)
    assert place.fetch() == len(DATA) + 8
    assert (place.copies, place.problems) == (wanted, {})
    place.remove("a.dat")
    assert place.fetch() == 0
    place.start(**options)
    assert place.fetch() == 0
    assert place.copies == wanted


def test_a_file_that_grows_costs_its_new_bytes_and_the_overlap(place):
    place.put("a.dat", DATA[:-100])
    place.fetch()
    inode, before = (place.spool.folder / "a.dat").stat().st_ino, place.link.received
    place.put("a.dat", DATA)
    assert 100 < place.fetch() <= 100 + OVERLAP
    assert place.link.received - before < 10_000
    assert place.copies == {"a.dat": DATA}
    assert (place.spool.folder / "a.dat").stat().st_ino == inode


def test_a_rewritten_file_is_noticed_whatever_its_size(place):
    versions = [
        DATA,
        altered(DATA, 150_000),
        altered(DATA, len(DATA) - 10) + b"grown",
        b"inserted" + DATA + b"grown",
        DATA[:3000],
        altered(DATA[:3000], 1500) + b"small and grown",
    ]
    for data in versions:
        place.put("a.dat", data)
        place.fetch()
        assert place.copies == {"a.dat": data}


@pytest.mark.parametrize(("kind", "at"), [("sftp", 10), ("http", 10), ("s3", 150_000)])
def test_a_change_before_the_overlap_is_found_by_the_head_or_the_digest(place_on, kind, at):
    place = place_on(kind)
    for data in (DATA, altered(DATA, at) + b"more"):
        place.put("a.dat", data)
        place.fetch()
        assert place.copies == {"a.dat": data}


@pytest.mark.parametrize("kind", ["sftp", "ftp", "http"])
def test_a_correction_hidden_behind_an_append_is_found_by_one_whole_fetch(place_on, kind):
    place, corrected = place_on(kind), altered(DATA, 150_000) + b"more"
    for data in (DATA, corrected):
        place.put("a.dat", data)
        place.fetch()
    place.start(verify_s=1e-6)
    assert (place.fetch(), place.fetch()) == (len(corrected), 0)
    assert place.copies == {"a.dat": corrected}


def test_a_rewrite_within_the_second_of_the_last_one_is_not_missed(place_on):
    place = place_on("sftp")
    for data in (b"first", b"other"):
        (place.folder / "a.dat").write_bytes(data)
        place.fetch()
        assert place.copies == {"a.dat": data}


@pytest.mark.parametrize("kind", ["http", "json"])
def test_an_unchanged_folder_costs_one_request(place_on, kind):
    place = place_on(kind)
    for number in range(20):
        place.put(f"{number}.dat", b"x")
    place.fetch()
    place.mirror.search()  # Once this is answered, nginx has logged all before it.
    before = sum(".dat" in line[1] for line in place.servers.requests(place.name))
    place.fetch()
    place.mirror.search()
    assert sum(".dat" in line[1] for line in place.servers.requests(place.name)) == before == 40


def test_a_change_within_the_minute_that_a_listing_shows_is_noticed(place_on):
    place, even = place_on("http"), (time.time() - 10) // 2 * 2
    for second, data in ((even, b"first"), (even + 1, b"other")):
        place.put("a.dat", data, second)
        place.fetch()
        assert place.copies == {"a.dat": data}


@pytest.mark.parametrize("kind", ["sftp", "https", "s3"])
def test_a_broken_transfer_resumes_and_the_old_version_stays_until_then(place_on, kind):
    place, new = place_on(kind), random.Random(2).randbytes(1_500_000)
    place.put("a.dat", DATA)
    place.fetch()
    place.put("a.dat", new)
    place.link.budget, cost, breaks = 600_000, 0, 0
    while place.copies != {"a.dat": new}:
        assert place.copies == {"a.dat": DATA}
        assert breaks < 40
        place.link.cut()
        place.start()
        before = place.progress.status.bytes
        try:
            place.fetch()
        except LinkError:
            breaks += 1
        cost += place.progress.status.bytes - before
    assert breaks >= 2
    assert cost < len(new) + len(DATA) + (breaks + 1) * OVERLAP


@pytest.mark.parametrize("kind", ["ftp", "ftps", "http"])
@pytest.mark.parametrize("then", [DATA, DATA + b"grown", altered(DATA, 20_000)], ids=range(3))
def test_a_draft_is_resumed_only_for_the_same_or_a_grown_file(place_on, monkeypatch, kind, then):
    place, counted = place_on(kind), []

    def break_late(count):
        if counted:
            raise LinkError("cut")
        counted.append(count)

    monkeypatch.setattr(
        f"stationflow.ingest.sources.remote.protocols.{kind.rstrip('s')}.CHUNK_BYTES", 50_000
    )
    monkeypatch.setattr(place.progress, "add_bytes", break_late)
    place.put("a.dat", DATA)
    with pytest.raises(LinkError):
        place.fetch()
    assert place.copies == {}
    if then != DATA:
        place.put("a.dat", then)
    place.start()
    resumed = place.fetch() < len(DATA) - counted[0] + OVERLAP + 10 or counted[0] <= OVERLAP
    assert place.copies == {"a.dat": then}
    assert resumed or not then.startswith(DATA)


def test_a_file_that_is_rewritten_during_its_transfer_is_fetched_again(place_on, monkeypatch):
    place, new = place_on("sftp"), DATA[::-1]
    place.put("a.dat", DATA)
    rewrites = iter([new])
    monkeypatch.setattr(
        place.progress, "add_bytes", lambda _: [place.put("a.dat", x) for x in rewrites]
    )
    place.fetch()
    assert place.copies == {"a.dat": new}


@pytest.mark.parametrize("kind", ["sftp", "ftp", "old-ftp", "http", "json"])
def test_the_newest_file_comes_first_and_keeps_its_time(place_on, kind):
    place = place_on(kind)
    for name in "zam":
        place.put(f"{name}.dat", b"x")
    place.fetch(most_files=1)
    assert place.copies.keys() == {"m.dat"}
    assert (place.spool.folder / "m.dat").stat().st_mtime == (
        place.folder / "m.dat"
    ).stat().st_mtime


@pytest.mark.parametrize("kind", ["sftp", "ftp", "unlisted", "s3"])
def test_date_fields_find_todays_file_late_ones_and_those_from_a_start(place_on, kind):
    place, names = place_on(kind), {n: f"{day(n):%Y/met_%m%d}.csv" for n in (0, 2, 9, 12)}
    for ago in (0, 9, 12):
        place.put(names[ago], b"row\n")
    place.start("%Y/met_%m%d.csv", look_back_s=3 * 86400)
    place.fetch()
    assert (place.copies.keys(), place.problems) == ({names[0]}, {})
    place.put(names[2], b"late\n")
    for _ in range(3):
        place.fetch()
    assert place.copies.keys() == {names[0], names[2]}
    place.start("%Y/met_%m%d.csv", look_back_s=3 * 86400, start=day(10).date())
    place.fetch()
    assert place.copies.keys() == {names[0], names[2], names[9]}


def test_the_search_for_dated_files_covers_an_outage_longer_than_the_look_back(place_on):
    place = place_on("unlisted")
    place.put(name := f"{day(20):%Y%j}.csv", b"row\n")
    place.state.save_note("hut", "status", {"last_success": day(21).timestamp()})
    place.start("%Y%j.csv")
    place.fetch()
    assert place.copies.keys() == {name}


def test_date_fields_may_name_folders_or_stand_in_the_query(place_on):
    place, today = place_on("http"), day(0)
    place.put(listed := f"{today:%Y/%j}/a.csv", b"listed")
    place.put(f"{today:%Y-%m-%d}.csv", b"asked")
    place.start("%Y/%j/")
    place.fetch()
    place.start(
        url=f"http://127.0.0.1:{place.link.port}/query/met.csv?folder={place.name}&day=%Y-%m-%d"
    )
    place.fetch()
    assert place.copies == {listed: b"listed", f"met_{today:%Y%m%d}.csv": b"asked"}


@pytest.mark.parametrize(("kind", "answer"), [("forbidden", "403 Forbidden"), ("failing", "500")])
def test_dated_files_that_are_all_refused_fail_the_source(place_on, kind, answer):
    place = place_on(kind)
    place.start("%Y%j.csv")
    with pytest.raises(LinkError, match=answer):
        place.fetch()
    assert place.problems == {}


def test_a_listing_whose_files_are_all_refused_fails_the_source_and_one_refusal_does_not(place_on):
    place = place_on("faulty")
    for name in ("a.dat", "a.dat.bad", "b.dat", "b.dat.bad"):
        place.put(name, b"x")
    place.start(include=["*.dat"])
    with pytest.raises(LinkError, match="500"):
        place.fetch()
    place.remove("b.dat.bad")
    for _ in range(2):
        place.fetch()
        assert (place.copies, [*place.problems]) == ({"b.dat": b"x"}, ["a.dat"])


@pytest.mark.parametrize("kind", ["rangeless", "made"])
def test_a_server_without_ranges_or_without_times_still_gives_each_version(place_on, kind):
    place, text = place_on(kind), b"0123456789\n" * 3000
    place.start("a.dat")
    for data in (text, text + b"more\n", text + b"else\n"):
        place.put("a.dat", data)
        place.fetch()
        assert place.copies == {"a.dat": data}


def test_a_url_may_name_one_file_or_a_folder_without_its_slash(place):
    place.put("sub/a.dat", b"x")
    for below in ("sub/a.dat", "sub"):
        place.start(below)
        place.fetch()
        assert (place.copies, place.problems) == ({"a.dat": b"x"}, {})
    place.start("absent.dat")
    with pytest.raises(LinkError, match=r"absent\.dat: no such file"):
        place.fetch()


def test_many_small_files_are_read_ahead_and_survive_a_link_that_keeps_breaking(place_on):
    place = place_on("sftp")
    wanted = {f"{number}.dat": DATA[number : 2 * number + 2000] for number in range(150)}
    for name, data in wanted.items():
        place.put(name, data)
    place.link.budget = 200_000
    with pytest.raises(LinkError):
        place.fetch()
    assert set() < place.copies.items() < wanted.items()
    place.link.budget = None
    place.fetch()
    assert place.copies == wanted
    assert place.progress.status.bytes == sum(map(len, wanted.values()))


def test_a_listing_in_a_table_vouches_for_its_files_too(place_on):
    place = place_on("pages")
    row = '<tr><td><img></td><td><a href="{0}">{0}</a></td><td>2024-03-0{1} 10:00</td><td>1.2K</td>'
    place.put("links.html", f"<table>{row.format('a.dat', 2)}{row.format('b.dat', 1)}".encode())
    for name in ("a.dat", "b.dat"):
        place.put(name, b"x")
    place.fetch(most_files=1)
    assert place.copies == {"a.dat": b"x"}
    place.put("a.dat", b"changed behind the listing's back")
    assert place.fetch() == 1


def test_a_listed_file_that_stays_missing_is_reported(place_on):
    place = place_on("pages")
    place.put("links.html", b'<a href="gone.dat">x</a>')
    place.fetch()
    assert place.problems == {}
    place.fetch()
    assert place.problems == {"gone.dat": "no such file or folder"}


def test_a_bucket_is_listed_page_by_page(place_on):
    place = place_on("s3")
    for number in range(1050):
        place.put(f"{number:04}.{'dat' if number % 500 == 49 else 'log'}", b"x")
    place.start(include=["*.dat"])
    place.fetch()
    assert place.copies.keys() == {"0049.dat", "0549.dat", "1049.dat"}


def test_a_bucket_without_a_key_is_read_unsigned_and_no_credentials_are_sought(
    place_on, monkeypatch
):
    place = place_on("s3")
    monkeypatch.setenv("AWS_METADATA_ENDPOINT", f"http://127.0.0.1:{place.servers.port('http')}")
    place.servers.put_object(f"{place.name}/open.dat", b"x", is_public=True)
    place.put("closed.dat", b"y")
    place.start(url=f"s3://bucket/{place.name}/", password_file=None)
    place.fetch()
    assert place.copies == {"open.dat": b"x"}
    assert "403" in place.problems["closed.dat"]
    assert place.servers.requests("/latest/") == []


def test_what_is_past_a_limit_is_refused_by_name_and_the_rest_is_fetched(place):
    for name, data in {"big.dat": DATA, "a/b/deep.dat": b"x", "a/ok.dat": b"y"}.items():
        place.put(name, data)
    place.start(max_file_mb=0.1, max_depth=1)
    assert place.fetch() == 1
    assert place.problems == {
        "big.dat": "it is larger than max_file_mb, 0.1 MB",
        "a/b/": "it lies deeper than max_depth, 1",
    }
    place.start(max_entries=1)
    with pytest.raises(LinkError, match=r"more than 1 files.*max_entries"):
        place.fetch()


def test_a_file_of_unknown_size_is_refused_once_it_passes_the_limit(place_on):
    place = place_on("made")
    place.put("a.dat", b"x" * 3_000_000)
    place.start("a.dat", max_file_mb=0.1)
    assert place.fetch() < 500_000
    assert (place.copies, list(place.problems)) == ({}, ["a.dat"])


def test_the_links_of_a_page_cannot_lead_out_of_the_spool(place_on):
    place = place_on("pages")
    (place.servers.files / "outside.dat").write_bytes(b"no")
    elsewhere = f"http://127.0.0.1:{place.servers.port('other')}/pages/{place.name}/b.dat"
    links = ["a.dat", "../outside.dat", "%2e%2e/outside.dat", "..%2Foutside.dat", "?C=M", elsewhere]
    place.put("links.html", "".join(f'<a href="{each}">x</a>' for each in links).encode())
    for name in ("a.dat", "b.dat"):
        place.put(name, b"yes")
    place.fetch()
    assert [path.name for path in place.home.rglob("*.dat")] == ["a.dat"]
    assert place.problems == {"../outside.dat": "its name is not safe to store"}


def test_odd_files_on_a_field_computer_stop_nothing(place_on):
    place = place_on("sftp")
    for name in ("a.dat", os.fsdecode(b"latin\xf8.dat"), "line\nbreak.dat"):
        place.put(name, b"x")
    place.put("empty.dat", b"")
    os.mkfifo(place.folder / "pipe.dat")
    for name, target in {"loop": ".", "link.dat": "a.dat", "dangling.dat": "none"}.items():
        (place.folder / name).symlink_to(target)
    place.fetch()
    assert place.copies.keys() == {"a.dat", "link.dat", "empty.dat", os.fsdecode(b"latin\xf8.dat")}
    assert list(place.problems) == ["line\\nbreak.dat"]


def test_a_copy_that_was_lost_before_its_delivery_is_fetched_again(place_on):
    place = place_on("http")
    place.put("a.dat", DATA)
    place.fetch()
    (place.spool.folder / "a.dat").write_bytes(b"")
    place.start()
    place.fetch()
    assert place.copies == {"a.dat": DATA}


def test_an_unknown_host_key_is_refused_with_a_command_that_works(place_on):
    place = place_on("sftp")
    place.put("a.dat", b"x")
    place.start(known_hosts_file=None)
    with pytest.raises(LoginError, match=r"host key SHA256:\S+ is unknown") as refusal:
        place.fetch()
    subprocess.run(str(refusal.value).partition("run: ")[2], shell=True, check=True)
    assert place.fetch() == 1
    other = (place.servers.root / "key.pub").read_text()
    place.source.known_hosts.write_text(f"[127.0.0.1]:{place.link.port} {other}")
    place.start(known_hosts_file=None)
    with pytest.raises(LoginError, match="host key has changed"):
        place.fetch()


@pytest.mark.parametrize("kind", ["ftps", "https"])
def test_a_certificate_is_verified_with_its_name(place_on, kind):
    place = place_on(kind)
    for wrong in ({"ca_file": None}, {"url": place.source.url.replace("127.0.0.1", "localhost")}):
        place.start(**wrong)
        with pytest.raises(LoginError, match="TLS certificate is not trusted"):
            place.fetch()


def test_the_certificate_of_a_bucket_is_verified(place_on):
    place = place_on("s3")
    endpoint = f"https://127.0.0.1:{place.servers.port('https')}"
    place.start("%Y.dat", endpoint=endpoint)
    with pytest.raises(LinkError, match="TLS certificate is not trusted"):
        place.fetch()
    place.start("%Y.dat", endpoint=endpoint, ca_file=place.servers.ca_file)
    assert place.fetch() == 0


@pytest.mark.parametrize("kind", ["sftp", "ftp", "locked"])
def test_a_wrong_login_is_named_and_not_quoted(place_on, monkeypatch, kind):
    place = place_on(kind)
    monkeypatch.setenv("STATIONFLOW_SOURCE_HUT_PASSWORD", "wrong-secret")
    place.start(user="op", key_file=None)
    with pytest.raises(ServiceError, match=r"refuses|401") as refusal:
        survey(place.source)
    assert "wrong-secret" not in str(refusal.value)


def test_a_password_follows_a_redirect_only_on_its_own_server(place_on):
    place = place_on("http")
    place.put("a.dat", b"x")
    login = {"user": "op", "password_file": place.servers.password_file}
    for route in ("moved", "away"):
        url = f"http://127.0.0.1:{place.link.port}/{route}/{place.name}/a.dat"
        (place.spool.folder / "a.dat").unlink(missing_ok=True)
        place.start(url=url, **login)
        assert place.fetch() == 1
    users = {(line[1].split("/")[1], line[4]) for line in place.servers.requests(place.name)}
    assert users == {("moved", "op"), ("locked", "op"), ("away", "op"), (place.name, "-")}


def test_a_redirect_may_not_drop_tls(place_on):
    place = place_on("https")
    place.start(url=f"https://127.0.0.1:{place.link.port}/away/{place.name}/")
    with pytest.raises(LinkError, match="without TLS"):
        place.fetch()


def test_http_goes_through_the_proxy_of_the_environment(place_on, monkeypatch):
    place = place_on("http")
    place.put("a.dat", b"x")
    monkeypatch.setenv("http_proxy", f"http://127.0.0.1:{place.link.port}")
    place.start(url=f"http://127.0.0.1:{place.servers.port('other')}/{place.name}/")
    assert place.fetch() == 1
    assert place.link.received


@pytest.mark.parametrize("kind", ["sftp", "ftp", "https", "s3"])
def test_a_link_that_hangs_or_is_cut_fails_with_a_plain_cause(place_on, kind):
    place = place_on(kind)
    place.start(timeout_s=0.2)
    place.link.is_hanging = True
    with pytest.raises(LinkError, match=r"^the server does not answer$"):
        place.fetch()
    place.link.is_down = True
    place.start()
    with pytest.raises(LinkError) as failure:
        place.fetch()
    assert re.search("connection|pipe|EOF", str(failure.value), re.I), failure.value
    assert PASSWORD not in str(failure.value)
