import pytest

from tests.databases import Database
from tests.ingest.folders import Folder
from tests.ingest.recorder import Recorder


@pytest.fixture
def recorder(tmp_path):
    return Recorder(tmp_path / "home")


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "in").mkdir()
    return tmp_path / "in"


@pytest.fixture
def site_folder(influx, tmp_path):
    return Folder(tmp_path, Database(influx, tmp_path / "letters"))
