"""Each case runs in a process of its own, since handlers belong to the whole process."""

import signal
import subprocess
import sys
from textwrap import dedent

import pytest

ENDINGS = ["SIGINT", "SIGTERM", "SIGHUP"]


def run(program):
    imports = "from stationflow.cli.terminal.signals import *\n"
    imports += "from signal import *\nsignal(SIGHUP, SIG_DFL)\n"
    command = [sys.executable, "-c", imports + dedent(program)]
    result = subprocess.run(command, capture_output=True, text=True, timeout=60, check=False)
    return result.returncode, (result.stdout + result.stderr).strip()


@pytest.mark.parametrize("ending", ENDINGS)
def test_a_signal_stops_a_thread_that_holds_the_events_lock(ending):
    program = f"""
        stop = stop_on_signals()
        with stop._cond:  # As on the way into and out of every wait.
            raise_signal({ending})
        print(stop.wait(30))
    """
    assert run(program) == (0, "True")


@pytest.mark.parametrize("ending", ENDINGS)
def test_a_repeated_signal_does_not_cut_the_cleaning_up_short(ending):
    program = f"""
        interrupt_on_signals()
        try:
            raise_signal({ending})
        except KeyboardInterrupt:
            raise_signal(SIGTERM)
            raise_signal(SIGHUP)
            print("cleaned up")
    """
    assert run(program) == (0, "cleaned up")


def test_a_second_ctrl_c_does_not_wait():
    program = """
        stop_on_signals()
        raise_signal(SIGINT)
        print("stopping", flush=True)
        raise_signal(SIGINT)
        print("stopped")
    """
    assert run(program) == (-signal.SIGINT, "stopping")


def test_under_nohup_a_closed_terminal_is_no_signal():
    program = """
        signal(SIGHUP, SIG_IGN)
        interrupt_on_signals()
        raise_signal(SIGHUP)
        print("running")
    """
    assert run(program) == (0, "running")


def test_sighup_reloads_until_the_terminal_closes_and_then_stops():
    program = """
        import os
        controller, terminal = os.openpty()
        os.dup2(terminal, 0)
        stop, reload = stop_on_signals(), reload_on_sighup()
        raise_signal(SIGHUP)
        print(reload.wait(30), stop.is_set())
        os.close(controller)
        raise_signal(SIGHUP)
        print(stop.wait(30))
    """
    assert run(program) == (0, "True False\nTrue")
