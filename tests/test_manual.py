"""The manual's examples run, and what it names exists."""

import os
import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
from prometheus_client import REGISTRY
from typer.main import get_command

import stationflow.core.metrics  # noqa: F401 - It registers the metrics.
from stationflow.cli.app import app
from stationflow.core.message import decode_message, encode
from stationflow.health.checks import CHECKS
from stationflow.ingest.formats import known_formats
from stationflow.settings.model import Settings
from tests import samples
from tests.site import Process

CHECKOUT = Path(__file__).parents[1]
DOCS = CHECKOUT / "docs"
PAGES = [CHECKOUT / "README.md", *sorted(DOCS.rglob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def anchors(page):
    headings = re.findall(r"^#+ (.+)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings}


def test_every_link_leads_somewhere_and_every_page_is_linked():
    linked = set()
    for page in PAGES:
        for path, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = (page.parent / path).resolve() if path else page
            assert target.exists(), f"{page.name}: {path}"
            assert not anchor or anchor in anchors(target), f"{page.name}: {path}#{anchor}"
            linked.add(target)
    assert linked >= set(PAGES[1:])


def test_every_module_that_the_architecture_names_exists():
    named = re.findall(r"`(\w+/[\w/.]*)`", (DOCS / "architecture.md").read_text())
    package = CHECKOUT / "stationflow"
    assert len(named) > 20
    assert [
        each
        for each in named
        if not any(
            CHECKOUT.glob(each)
            if each.startswith(("tests/", "stationflow/"))
            else package.rglob(each)
        )
    ] == []


def test_every_settings_example_is_valid():
    examples = [text for page in PAGES if page.stem != "plugins" for text in blocks(page, "toml")]
    assert len(examples) > 4
    for text in examples:
        Settings.model_validate(tomllib.loads(re.sub(r"/run/secrets/\w+", __file__, text)))


def test_every_command_and_flag_that_is_shown_exists():
    commands = get_command(app).commands
    text = "\n".join(page.read_text() for page in PAGES)
    shown = re.findall(r"(?:`|^|bin/)stationflow ([a-z-]+(?: [^`#\n]*)?)(?=[`#])", text, re.M)
    shown += [
        line.partition("stationflow ")[2]
        for page in PAGES
        for block in blocks(page, "sh")
        for line in block.splitlines()
        if re.match(r"(\S*/)?stationflow ", line)
    ]
    assert len(shown) > 30
    for name, *words in (shlex.split(line, comments=True) for line in shown if line[0] != "-"):
        flags = {flag for parameter in commands[name].params for flag in parameter.opts}
        assert {word for word in words if word.startswith("--")} <= flags, name


@pytest.mark.parametrize(
    ("page", "names"),
    [
        ("formats.md", known_formats),
        ("health.md", lambda: CHECKS),
        (
            "reliability.md",
            lambda: [
                metric.name.removeprefix("stationflow_") + "_total" * (metric.type == "counter")
                for metric in REGISTRY.collect()
                if metric.name.startswith("stationflow_")
            ],
        ),
    ],
)
def test_a_reference_page_lists_all_there_is(page, names):
    listed = set(re.findall(r"`(\w+)`", (DOCS / page).read_text()))
    assert set() < set(names()) <= listed


def test_the_example_reads_a_file(tmp_path):
    (example,) = blocks(DOCS / "guides" / "getting-started.md", "python")
    path = samples.make("ice9", values=400).write(tmp_path)
    done = subprocess.run([sys.executable, "-c", example, path], capture_output=True, text=True)
    assert "'station': 'TST'" in done.stdout, done.stderr
    assert "50 ['ch01', 'ch02'" in done.stdout


def test_the_example_consumes_the_topic(site):
    (example,) = blocks(DOCS / "data.md", "python")
    site.run("load", samples.make("ice9", values=400).write(site.folder))
    command = [sys.executable, "-c", example, site.kafka, f"{site.name}.strain"]
    reader = Process(command, None, site.root / "example.log")
    site.callback(reader.kill)
    reader.says("TST 50 ch01 ch02")


def test_the_example_message_is_what_is_sent():
    (example,) = blocks(DOCS / "data.md", "json")
    series = b'{"measurement":"strain","tags":{"format":"ice9","interval":"1s","station":"DHL1"}}'
    headers = {"version": b"1", "encoding": b"json", "action": b"write", "series": series}
    [[(value, _)]] = encode([decode_message(example.encode(), headers.items())], "json")
    assert value.decode() == example.strip()


def test_the_example_query_finds_a_month(direct):
    (example,) = blocks(DOCS / "data.md", "sql")
    (batch, *_) = (sample := samples.make("iaf", "BEL")).truth
    direct.run("load", sample.write(direct.folder))
    month = str(batch.times[:1].view("datetime64[ns]")[0])[:7]
    (table,) = direct.query(example.replace("2009-01", month).replace("2009-02-01", f"{month}-02"))
    assert table.rows[0][1] == pytest.approx(batch.fields["X"][:60].mean())


def test_the_example_reads_the_store(direct, influx):
    if influx.token:
        pytest.skip("the example gives no token")
    example, _ = blocks(DOCS / "architecture.md", "python")
    (batch, *_) = (sample := samples.make("iaf", "BEL")).truth
    direct.run("load", sample.write(direct.folder))
    day = str(batch.times[:1].view("datetime64[ns]")[0])[:10]
    command = [sys.executable, "-c", example, direct.influx.settings.url, direct.name, "BEL", day]
    done = subprocess.run(command, capture_output=True, text=True)
    assert f"'X': [{batch.fields['X'][:60].max()}, " in done.stdout, done.stderr


def test_the_example_check_works_once_it_is_listed(tmp_path, influx):
    _, example = blocks(DOCS / "architecture.md", "python")
    shutil.copytree(CHECKOUT / "stationflow", tmp_path / "stationflow")
    checks = tmp_path / "stationflow" / "health" / "checks"
    (checks / "wide_range.py").write_text(example)
    listed = (checks / "__init__.py").read_text().replace("    storm,", "    storm, wide_range,")
    (checks / "__init__.py").write_text(listed)
    (tmp_path / "stationflow.toml").write_text("health.max_range = 10")
    now = np.datetime64("now", "s")
    rows = (f"{now - age}Z,HUT,{age / 4}\n" for age in range(60, 0, -1))
    (tmp_path / "met.csv").write_text("time,station,level\n" + "".join(rows))
    secret = {"STATIONFLOW_INFLUX_TOKEN": influx.token, "PYTHONPATH": str(tmp_path)}
    for words in (["load", "met.csv"], ["status"]):
        where = [f"--influx={influx.url}", "--database=example_check", "--home=home"]
        command = [sys.executable, "-m", "stationflow", *words, *where]
        done = subprocess.run(
            command, capture_output=True, text=True, cwd=tmp_path, env=os.environ | secret
        )
    assert "level ranges over 14.75" in done.stdout, done.stderr
