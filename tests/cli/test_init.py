"""What `init` writes, and what it leaves alone."""

import os
import stat
from pathlib import Path

import pytest
import yaml

from stationflow.cli.init import run
from stationflow.core.errors import UserError
from stationflow.deploy.project import image
from stationflow.settings.sample import sample_file
from stationflow.settings.sources import load_settings

SECRETS = Path("site/compose/secrets")
HOOK = "https://alerts.example.org/hook?key=a$b"


@pytest.fixture
def init(tmp_path, monkeypatch, capsys):
    """Runs `init site` in an empty folder, and gives what it printed."""
    monkeypatch.chdir(tmp_path)

    def init(settings=None, config=None):
        if settings is not None:
            Path("site").mkdir(exist_ok=True)
            Path("site/stationflow.toml").write_text(settings)
        run(Path("site"), config)
        return capsys.readouterr().out

    return init


def contents(folder="site"):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def receivers(folder):
    text = Path("site", folder, "provisioning/alerting/stationflow.yaml").read_text()
    points = yaml.safe_load(text).get("contactPoints", [])
    return sorted(each["type"] for point in points for each in point["receivers"])


def open_to_others(path, start):
    """Whether a user who reaches `start`, and is neither owner nor in the group, can read it."""
    folders = [folder for folder in path.parents if folder.is_relative_to(start)]
    return all(f.stat().st_mode & stat.S_IXOTH for f in folders) and bool(
        path.stat().st_mode & stat.S_IROTH
    )


def test_init_writes_the_sample_and_says_briefly_what_to_do_next(init):
    said = init()
    assert Path("site/stationflow.toml").read_text() == sample_file()
    assert "cd site && docker compose up" in said
    assert str(SECRETS / "grafana_password") in said
    assert len(said.splitlines()) < 15


def test_a_second_init_changes_nothing(init):
    init()
    before = contents()
    assert "Nothing to write" in init()
    assert contents() == before


def test_changed_settings_renew_our_files_but_no_secret(init):
    init()
    secrets = contents(SECRETS)
    assert receivers("compose/grafana") == []
    init('alerts.email = ["duty@example.org"]')
    assert receivers("compose/grafana") == receivers("existing-grafana") == ["email"]
    assert contents(SECRETS) == secrets
    assert Path("site/stationflow.toml").read_text() == 'alerts.email = ["duty@example.org"]'


def test_files_that_a_user_made_edited_or_linked_are_kept_and_named(init):
    Path("site/systemd").mkdir(parents=True)
    Path("site/systemd/stationflow-watch.service").write_text("mine")
    Path("site/systemd/stationflow-consume.service").symlink_to("absent")
    init()
    Path("site/compose.yaml").write_text("edited")
    for _ in range(2):
        said = init('watch.name = "ridge"')
        assert Path("site/compose.yaml").read_text() == "edited"
        assert Path("site/systemd/stationflow-watch.service").read_text() == "mine"
        assert Path("site/systemd/stationflow-consume.service").is_symlink()
        assert said.count("Kept your own") == 3
    Path("site/compose.yaml").unlink()
    init()
    assert "ridge" in Path("site/compose.yaml").read_text()


def test_an_upgrade_replaces_our_wheel_and_leaves_a_plug_in(init, monkeypatch):
    init()
    Path("site/compose/image/tide-1.0-py3-none-any.whl").touch()
    monkeypatch.setattr(image, "wheel", lambda: ("stationflow-99-py3-none-any.whl", b"new"))
    init()
    wheels = sorted(path.name for path in Path("site/compose/image").glob("*.whl"))
    assert wheels == ["stationflow-99-py3-none-any.whl", "tide-1.0-py3-none-any.whl"]


def test_a_given_settings_file_is_followed_from_then_on(init):
    Path("other.toml").write_text('alerts.email = ["duty@example.org"]')
    init(config=Path("other.toml"))
    assert "other.toml" in init()
    assert receivers("existing-grafana") == ["email"]
    assert not Path("site/stationflow.toml").exists()


def test_every_secret_is_long_and_differs_between_projects(init):
    init()
    run(Path("second"), None)
    names = ("influx_token", "influx_password", "grafana_password")
    values = {Path(f, "compose/secrets", n).read_text() for f in ("site", "second") for n in names}
    assert len(values) == 6
    assert min(map(len, values)) > 32


@pytest.mark.parametrize("umask", [0o000, 0o077])
def test_containers_can_read_what_they_mount_and_other_users_no_secret(init, monkeypatch, umask):
    monkeypatch.setenv("STATIONFLOW_INFLUX_TOKEN", "the-token-of-their-own-server")
    monkeypatch.setenv("STATIONFLOW_ALERTS_WEBHOOK_URL", HOOK)
    former = os.umask(umask)
    try:
        said = init()
    finally:
        os.umask(former)
    made = [SECRETS / name for name in ("influx_token", "influx_password", "grafana_password")]
    secrets = [path.read_text().strip() for path in made] + ["their-own-server", "key=a"]
    assert not any(secret in said for secret in secrets)
    for path, data in contents().items():
        if any(secret.encode() in data for secret in secrets):
            assert not open_to_others(path, "site"), path
    for path in (*made, Path("site/compose/settings.toml")):
        assert open_to_others(path, start=path), path
    for path in contents("site/compose/grafana"):
        assert open_to_others(path, "site/compose/grafana"), path


def test_an_existing_grafana_gets_the_users_influxdb_and_compose_its_own(init, monkeypatch):
    monkeypatch.setenv("STATIONFLOW_INFLUX_TOKEN", "it's $5")
    monkeypatch.setenv("STATIONFLOW_ALERTS_WEBHOOK_URL", HOOK)
    init('[influx]\nurl = "https://influx.example.org"\ndatabase = "north"')
    hook = f"STATIONFLOW_ALERTS_WEBHOOK_URL='{HOOK}'"
    ours = (SECRETS / "influx_token").read_text().strip()
    for folder, variables, url, token in (
        ("existing-grafana", "existing-grafana", "https://influx.example.org", '"it\'s \\$5"'),
        ("compose/grafana", "compose/secrets", "http://influxdb:8086", f"'{ours}'"),
    ):
        text = Path("site", folder, "provisioning/datasources/stationflow.yaml").read_text()
        (source,) = yaml.safe_load(text)["datasources"]
        assert (source["url"], source["jsonData"]["dbName"]) == (url, "north")
        lines = Path("site", variables, "grafana.env").read_text().splitlines()
        assert lines == [f"STATIONFLOW_INFLUX_TOKEN={token}", hook]


def test_containers_get_the_settings_but_no_server_secret_or_path_of_the_host(init):
    Path("password").write_text("secret")
    init("""
        home = "state"
        watch = {folders = ["in"], poll_s = 5}
        kafka.servers = "far:9092"
        kafka.security = "SASL_SSL"
        kafka.username = "me"
        kafka.password = "x"
        kafka.partitions = 9
        influx = {username = "me", password_file = "../password", database = "north"}
        alerts.slack_url_file = "../password"
        health.flat_s = 60
        stations."A.1" = {channels."X [nT]" = {gain = 2.5}, spikes = 0}
        stations.SILENT = {}
        [[files]]
        match = "*.csv"
        date = 2020-01-02
        tags = {site = "Tromsø"}
        [[files]]
        match = "b*"
        missing = []
    """)
    host = load_settings(Path("site/stationflow.toml"), {})
    inside = load_settings(Path("site/compose/settings.toml"), {})
    given = inside.model_dump(exclude_unset=True, exclude={"stations", "files", "home"})
    assert given == {
        "watch": {"poll_s": 5},
        "kafka": {"partitions": 9},
        "influx": {"database": "north"},
        "health": {"flat_s": 60},
    }
    assert (inside.rules(), inside.policy()) == (host.rules(), host.policy())
    assert "state" not in Path("site/compose/settings.toml").read_text()


def test_containers_get_the_receivers_as_secrets(init, monkeypatch):
    Path("urls").write_text("json://127.0.0.1/s3cret\n")
    init("""
        [notify]
        urls_file = "../urls"
        repeat_s = 60
        heartbeat_url = "http://127.0.0.1/s3cret"
        routes = [{urls = "json://127.0.0.1/s3cret2", group = "north"}]
    """)
    assert "s3cret" not in Path("site/compose/settings.toml").read_text()
    secrets = Path("site/compose/secrets/notify.env")
    assert secrets.stat().st_mode & 0o077 == 0
    for line in secrets.read_text().splitlines():
        name, _, value = line.partition("=")
        monkeypatch.setenv(name, value.strip("'"))
    inside = load_settings(Path("site/compose/settings.toml"), {}).notify
    assert [(each.secret_urls(), each.group) for each in inside.named_routes().values()] == [
        (["json://127.0.0.1/s3cret"], []),
        (["json://127.0.0.1/s3cret2"], ["north"]),
    ]
    assert (inside.repeat_s, inside.heartbeat_url.get_secret_value()) == (
        60,
        "http://127.0.0.1/s3cret",
    )


def test_bad_settings_stop_init_before_it_writes(init):
    with pytest.raises(UserError, match="did you mean email"):
        init("alerts.emial = []")
    assert list(contents()) == [Path("site/stationflow.toml")]


def test_a_file_in_place_of_the_folder_gets_one_line(init):
    Path("site").touch()
    with pytest.raises(UserError, match="cannot write the project in site"):
        init()
