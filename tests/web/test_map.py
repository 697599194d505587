import re

import numpy as np
import pytest

from stationflow.core.errors import UserError
from stationflow.health.policy import HealthPolicy
from stationflow.health.settings import StationSettings
from stationflow.web.maps.backdrop import backdrop_of
from stationflow.web.maps.land import is_land
from stationflow.web.maps.markers import links_of
from stationflow.web.maps.view import HEIGHT, WIDTH, View
from tests.web.conftest import logger

NETWORKS = {
    "valley": ([46.80, 46.81, 46.803], [9.83, 9.82, 9.85]),
    "date line": ([-17, -18, -16], [178, -179, -177.5]),
    "north pole": ([89, 88, 90], [0, 170, 0]),
    "south pole": ([-90, -77.8, -70], [0, 166.7, -8]),
    "globe": ([60, -35, 0, 80, -75], [-150, 150, 10, 100, -60]),
    "globe with its cut at a station": ([60, -35, 0, 70], [179.5, -60, 60, -179]),
}
TILES = "http://127.0.0.1:9/{z}/{x}/{y}.png"


@pytest.mark.parametrize("tiles", [None, TILES])
@pytest.mark.parametrize("name", NETWORKS)
def test_a_network_fills_its_map_wherever_it_is(name, tiles):
    lat, lon = NETWORKS[name]
    view = View.around(lat, lon, bool(tiles))
    x, y = view.project(lat, lon)
    assert 10 < x.min() < x.max() < WIDTH - 10
    assert 10 < y.min() < y.max() < HEIGHT - 10
    assert max(np.ptp(x) / WIDTH, np.ptp(y) / HEIGHT) > 0.6
    assert view.project(*view.unproject(x, y)) == (pytest.approx(x), pytest.approx(y))
    assert View.parse(str(view), view.has_tiles).project(lat, lon)[0] == pytest.approx(x, abs=1)
    backdrop = backdrop_of(view, tiles)
    assert backdrop.parallels
    assert bool(backdrop.tiles) == bool(tiles and name in ("valley", "date line"))


def test_north_is_up_and_the_scale_is_true():
    view = View(60, 179.99, 100)
    x, y = view.project([60, 60.1, 60], [179.99, 179.99, -179.81])
    assert (x[1], y[0] - y[1]) == pytest.approx((x[0], 11.12 / 100 * WIDTH), rel=0.001)
    assert x[2] - x[0] == pytest.approx(11.12 / 100 * WIDTH, rel=0.001)
    assert backdrop_of(view, None).scale[::2] == (20, "20 km")


def test_a_station_lies_on_the_tile_that_holds_it():
    """Greenwich's meridian is the edge between two tiles, and London is at y = 340.5 of 1024."""
    view = View(51.5, 0, 65, has_tiles=True)
    tiles = {url[19:-4]: place for url, *place in backdrop_of(view, TILES).tiles}
    left, top, size = tiles["10/512/340"]
    assert (left, (HEIGHT / 2 - top) / size) == pytest.approx((WIDTH / 2, 0.54), abs=0.02)


def test_the_sketch_tells_land_from_sea():
    lat, lon = np.array([(40, -100), (-25, 135), (-85, 0), (0, -30), (42, 51), (88, 0), (0, 180)]).T
    assert is_land(lat, lon).tolist() == [True] * 3 + [False] * 4


@pytest.mark.parametrize("text", ["x", "91,0,5", "0,0,0", "0,nan,5", "1,2"])
def test_a_wrong_view_is_refused(text):
    with pytest.raises(UserError, match="not a latitude"):
        View.parse(text, False)


def test_a_source_has_a_line_to_each_of_its_stations():
    positions = {"A": (46.8, 9.8), "B": (46.9, 9.9)}
    view = View.around([46.8, 46.9], [9.8, 9.9], False)
    (link,) = links_of([("alarm", "hut", ["A", "B"]), ("ok", "new", [])], positions, view)
    assert (link.name, link.state, link.path.count("M")) == ("hut", "alarm", 2)


def test_close_stations_share_a_marker_that_leads_to_them(serve, new_database):
    places = {"Ash": (46.8, 9.8), "Birch": (46.801, 9.8), "Far": (60, 20), "Twin": (60, 20)}
    stations = {name: StationSettings(lat=lat, lon=lon) for name, (lat, lon) in places.items()}
    batches = (logger(name, BattV=9.5 if name == "Birch" else 12.6) for name in (*places, "Lost"))
    database = new_database(policy=HealthPolicy(stations=stations))
    served = serve(*batches, database=database, tiles=TILES, tiles_credit="By <us>")

    def markers(path):
        found = re.findall(r'class="marker (.*?)" href="/(.*?)"', served.text(path))
        return {link: state for state, link in found}

    *single, closer = whole = markers("")
    assert sorted(single) == ["station/Far", "station/Twin"]
    assert whole[closer] == "warning several"
    assert markers(closer) == {"station/Ash": "ok", "station/Birch": "warning"}
    assert markers("?state=unwell") == {"station/Birch": "warning"}
    answer = served.get()
    assert b"1 without a position" in answer.data
    assert b"By &lt;us&gt;" in answer.data
    assert "img-src 'self' data: http://127.0.0.1:9;" in answer.headers["Content-Security-Policy"]
