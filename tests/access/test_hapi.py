"""HAPI, as hapiclient and a bare HTTP client see it."""

import json
import socket
from dataclasses import replace
from urllib.parse import urlsplit

import numpy as np
import pytest
from hapiclient import hapi

from stationflow.core.batch import SECOND, Batch
from stationflow.core.profile import Channel, Profile
from stationflow.record.entries import write_flag
from stationflow.store import read
from stationflow.web import downloads
from stationflow.web.hapi import routes
from tests import samples
from tests.support import eventually, ns

START = ns("2020-01-01")
TIMES = START + np.arange(2000) * SECOND + 7
PROFILE = Profile(1, channels={"X": Channel("nT"), "T, in [C]": Channel()})
FIELDS = {
    "X": np.where(np.arange(2000) == 1, np.nan, np.arange(2000) / 7),
    "T, in [C]": np.ones(2000),
}
BATCH = Batch("m", {"station": "S", "format": "f"}, TIMES, FIELDS, PROFILE)
DATA = "hapi/data?dataset=S/m/format-f"
DAY = "&start=2020-001&stop=2020-01-02Z"


@pytest.mark.parametrize("form", ["csv", "binary"])
def test_hapiclient_reads_samples_with_fill_values_and_a_spectrum(
    serve, tmp_path, monkeypatch, form
):
    monkeypatch.setattr(read, "_PAGE_CELLS", 500)
    spectra = next(e for e in samples.make("ice_plasma").truth if e.tags.get("sensor") == "E")
    served = serve(
        BATCH,
        replace(spectra, profile=Profile(channels=dict.fromkeys(spectra.fields, Channel("V")))),
    )
    write_flag(served.database.sink.writer, "S", (TIMES[3], TIMES[4]), "bad", ["X"], "", "me", 0)
    url, options = (
        f"{served.url}hapi",
        {"format": form, "cachedir": str(tmp_path), "logging": False},
    )

    waves, own = (each["id"] for each in hapi(url, **options)["catalog"])
    data, info = hapi(url, own, "", "2020-01-01T00:00:00Z", "2020-01-02T00:00:00Z", **options)
    wanted = np.where(np.isin(np.arange(2000), (1, 3)), -1e31, FIELDS["X"])
    np.testing.assert_allclose(data["X"], wanted, rtol=1e-15)
    assert data["Time"][-1] == b"2020-01-01T00:33:19.000000007Z"
    assert [(e["label"], e["units"]) for e in info["parameters"][1:]] == [
        ("X", "nT"),
        ("T, in [C]", None),
    ]

    known = hapi(url, waves, **options)
    data, info = hapi(url, waves, "spectrum", known["startDate"], known["stopDate"], **options)
    assert info["parameters"][1]["bins"][0]["centers"][:2] == [17.8, 31.6]
    np.testing.assert_allclose(
        data["spectrum"][:, 1], np.nan_to_num(spectra.fields["hz_31_6"], nan=-1e31)
    )


def test_json_and_headers_hold_the_same_records_and_bad_requests_get_hapi_codes(serve, monkeypatch):
    monkeypatch.setattr(read, "_PAGE_CELLS", 500)
    served = serve(BATCH, hapi_values=3999)
    part = "&time.min=2020-01-01T00:00:01Z&time.max=2020-01-01T00:30"
    answer = json.loads(served.get(f"{DATA}{part}&format=json&parameters=X").data)
    assert (len(answer["data"]), answer["data"][0]) == (
        1799,
        ["2020-01-01T00:00:01.000000007Z", -1e31],
    )
    lines = served.text(f"{DATA}{part}&include=header&parameters=Time").splitlines()
    assert json.loads("".join(e[1:] for e in lines if e[0] == "#"))["format"] == "csv"
    assert [e for e in lines if e[0] != "#"] == [row[0] for row in answer["data"]]
    empty = json.loads(served.get(f"{DATA}&start=2021&stop=2022&format=json").data)
    assert (empty["status"]["code"], empty["data"]) == (1201, [])
    for path, http, code in (
        (f"{DATA}&start=2020", 400, 1400),
        (f"{DATA}{part}&<b>=1", 400, 1401),
        (f"{DATA}&start=2020-02-30&stop=2021", 400, 1402),
        (f"{DATA}&start=2020&stop=2021-366", 400, 1403),
        (f"{DATA}&start=2020&stop=2020-01", 400, 1404),
        ("hapi/info?id=<b>", 404, 1406),
        (f"{DATA}{part}&parameters=<b>", 404, 1407),
        (f"{DATA}{part}&format=xml", 400, 1409),
        (f"{DATA}{part}&include=all", 400, 1410),
        (f"{DATA}{part}&parameters=X,Time", 400, 1411),
        ("hapi/catalog?resolve_references=1", 400, 1412),
        ("hapi/catalog?depth=1", 400, 1413),
    ):
        text = served.text(path, http)
        assert (json.loads(text)["status"]["code"], "<b>" in text) == (code, False), path
    assert "1408" in serve(BATCH, hapi_values=3000).text(DATA + DAY, 400)


def test_a_download_that_hangs_holds_up_only_other_downloads_and_gives_its_turn_back(
    serve, monkeypatch
):
    monkeypatch.setattr(downloads, "_WAIT_FOR_TURN_S", 0)
    monkeypatch.setattr(routes, "encode", lambda *_: iter(lambda: bytes(1 << 16), None))
    served = serve(BATCH, hapi_downloads=1)
    address = urlsplit(served.url)
    with socket.create_connection((address.hostname, address.port)) as client:
        client.sendall(f"GET /{DATA}{DAY} HTTP/1.1\r\nHost: localhost\r\n\r\n".encode())
        assert client.recv(15) == b"HTTP/1.1 200 OK"
        assert served.get(DATA + DAY, 503).headers["Retry-After"]
        assert "S" in served.text("api/status")
        monkeypatch.setattr(routes, "encode", lambda *_: iter([b"free"]))
    eventually(lambda: served.text(DATA + DAY) == "free")
