"""What `up` asks and draws at a terminal."""

import io
import os

import pytest
from rich.console import Console

from stationflow.cli.running import live
from stationflow.cli.terminal import prompts
from stationflow.health.verdicts.status import NetworkStatus
from stationflow.health.verdicts.verdict import Verdict


@pytest.fixture
def type_in(monkeypatch):
    reading, writing = os.pipe()
    with open(reading) as keys, open(writing, "w", buffering=1) as keyboard:
        monkeypatch.setattr("sys.stdin", keys)
        monkeypatch.setattr(prompts, "_TIMEOUT_S", 0)
        yield keyboard.write


def test_a_question_that_nobody_answers_is_asked_again(tmp_path, type_in):
    assert not prompts.ask(tmp_path, "Download A?")
    type_in("y\n")
    assert prompts.ask(tmp_path, "Download A?")


def test_a_refused_question_is_not_asked_again_but_another_is(tmp_path, type_in):
    type_in("\n")
    assert not prompts.ask(tmp_path, "Download A?")
    type_in("y\n")
    assert not prompts.ask(tmp_path, "Download A?")
    assert prompts.ask(tmp_path, "Download B?")


def test_a_crowded_table_fits_a_small_terminal_with_its_sparklines_and_footer(monkeypatch):
    console = Console(file=io.StringIO(), width=80, height=24)
    monkeypatch.setattr(live, "Console", lambda **_: console)
    reasons = ["ch03 clipping: 31 samples in 10 min"]
    verdicts = [
        Verdict(f"CR1000XS_PWS_{n:03}_IPconnect", "alarm", reasons, trace="0123456701234567")
        for n in range(30)
    ]
    pipeline = {"down": 0, "lagging": 0, "behind_s": 0, "failed_files": 2, "dead_letters": 0}
    console.print(live.Screen()._page(NetworkStatus(0, verdicts, pipeline | {"disk": 0})))
    text = console.file.getvalue()
    shown = text.count("▁▂▃▄▅▆▇█▁▂▃▄▅▆▇█")
    assert 20 <= len(text.splitlines()) < 24
    assert f"and {30 - shown} more" in text
    assert "failed files: 2" in text
