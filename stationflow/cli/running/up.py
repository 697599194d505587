"""`up`: the servers, the watcher and the consumer as children, a live table and the page."""

import os
import signal
import sys
import time
from collections.abc import Sequence
from contextlib import ExitStack, closing, suppress
from functools import partial
from pathlib import Path
from threading import Event, Thread
from typing import Any

from stationflow.cli import connections
from stationflow.cli.running.judging import notify_config
from stationflow.cli.running.live import LogTail, Screen
from stationflow.cli.terminal.prompts import ask
from stationflow.cli.terminal.signals import interrupt_on_signals, reload_on_sighup, stop_on_signals
from stationflow.core.errors import ServiceError
from stationflow.core.wording import listing
from stationflow.deploy.demo import server as demo_server
from stationflow.deploy.demo import stations as simulation
from stationflow.deploy.servers import home as homes
from stationflow.deploy.servers.leftovers import stop_leftovers
from stationflow.deploy.servers.process import Service
from stationflow.deploy.stack import Stack, child, start_servers
from stationflow.ingest.sources.remote.fetchers import require_usable
from stationflow.settings.model import Settings
from stationflow.settings.reload import reloading
from stationflow.settings.sources import load_settings
from stationflow.store.heartbeats import note_start
from stationflow.store.influx.client import InfluxClient
from stationflow.store.influx.write import Writer
from stationflow.web.server import bind, serving
from stationflow.web.source import Snapshot, Source

_CONSUMER_START_S = 10.0
_READ_EVERY_S = 1.0


def run(settings: Settings, config: Path | None, *, demo: bool, use_kafka: bool) -> None:
    home, screen = settings.home, Screen()
    inbox = home / "incoming"
    named = settings.watch.folders
    folders = connections.folders(named) if named or not (demo or settings.sources) else []
    require_usable(settings.sources)
    # The user's own sources would replace the demo's, whose station then stays in its folder.
    served = home / "demo-server" if demo and not settings.sources else None
    notify_config(settings)  # Refuse a bad URL here, or a child would fail on it at each restart.
    with homes.lock(home), ExitStack() as running:
        for name in stop_leftovers(home):
            screen.say(f"Stopped {name}, which an earlier run left behind")
        any_port = "listen" not in settings.web.model_fields_set
        listener = running.enter_context(bind(settings.web, or_any_port=any_port))
        if demo:
            inbox.mkdir(exist_ok=True)
            folders.insert(0, str(inbox))
        # Until the servers are up, a signal unwinds the stack, which stops those that started.
        interrupt_on_signals()
        confirm = partial(ask, home) if screen.is_terminal and sys.stdin.isatty() else None
        stack = start_servers(
            running,
            home,
            settings.kafka if use_kafka else None,
            settings.influx,
            settings.alerts,
            screen.say,
            confirm,
        )
        stop, reload, reload_here = stop_on_signals(), reload_on_sighup(), Event()
        overlay = _overlay(stack, inbox, demo)
        if served:
            overlay["sources"] = [running.enter_context(demo_server.serving(served))]
        homes.announce(home, {"config": config and str(config), "settings": overlay})
        flags = {"home": home, "kafka_servers": stack.kafka, "influx_url": stack.influx.url}
        settings = load_settings(config, flags | {"influx_database": stack.influx.database})
        source = Source(connections.influx(settings), settings.policy(), home)
        _note_start(source.influx)
        children = _start_children(running, settings, stack, folders, config)
        page = running.enter_context(serving(listener, settings.web, source))
        running.callback(screen.say, "Stopping")

        def apply(new: Settings) -> None:
            notify_config(new)
            source.policy.update(new.policy())

        footer = [("Folder", folder) for folder in folders]
        if names := [each.name for each in settings.sources]:
            footer.append(("Sources", listing(names, 8)))
        footer += stack.addresses()
        with (
            screen.showing([*footer, ("Status", page)]),
            reloading(settings, apply, reload_here, quiet=True),
            source.following(_READ_EVERY_S, partial(_show, screen)),
        ):
            if demo:
                screen.say(f"Stations called SIM-* are simulated. Copy your own files into {inbox}")
                Thread(target=_simulate, args=(inbox, served, stop), daemon=True).start()
            _supervise(stack.services, children, screen, stop, (reload, reload_here))


def _overlay(stack: Stack, inbox: Path, demo: bool) -> dict[str, Any]:
    """The settings by which our children and other commands on this home find these servers."""
    influx = stack.influx.model_dump(include={"url", "database", "org"}, exclude_none=True)
    overlay: dict[str, Any] = {"influx": influx | ({"token": stack.token} if stack.token else {})}
    if stack.kafka:
        overlay["kafka"] = {"servers": stack.kafka}
    if (inbox / simulation.FOLDER).exists() or demo:
        overlay["files"] = simulation.RULES
        if not demo:
            overlay["stations"] = {name: {"state": "retired"} for name in simulation.STATIONS}
    return overlay


def _note_start(influx: InfluxClient) -> None:
    """Keeps listed stations from showing as alarms until the children have noted their start."""
    with suppress(ServiceError), closing(Writer(influx)) as writer:  # The children report it.
        influx.prepare()
        note_start(writer, time.time_ns())


def _start_children(
    running: ExitStack,
    settings: Settings,
    stack: Stack,
    folders: Sequence[str],
    config: Path | None,
) -> list[tuple[Service, LogTail]]:
    options = [f"--influx={stack.influx.url}", f"--database={stack.influx.database}"]
    options += [f"--kafka={stack.kafka}" if stack.kafka else "--no-kafka"]
    options += [f"--config={config}"] if config else []
    commands = {"consume": options} if stack.kafka else {}
    commands["watch"] = [*options, "--", *folders]
    children = []
    for name, arguments in commands.items():
        listen = settings.metrics.listen if name == "watch" else None
        service = child(name, settings.home, arguments, listen)
        children.append((service, LogTail(service.log_path)))
        running.callback(service.stop)
        service.start()
        # Wait for the consumer, since a watcher that finds none applies no backpressure.
        if name == "consume":
            with suppress(ServiceError):
                service.wait_ready(_CONSUMER_START_S)
    return children


def _supervise(
    servers: Sequence[Service],
    children: Sequence[tuple[Service, LogTail]],
    screen: Screen,
    stop: Event,
    reload: tuple[Event, Event],
) -> None:
    """Restarts dead processes until `stop` is set.

    When the first `reload` event is set, it sets the second and sends SIGHUP to the children.
    """
    while not stop.wait(0.3):
        if reload[0].is_set():
            reload[0].clear()
            reload[1].set()
            for pid in filter(None, (service.pid for service, _ in children)):
                with suppress(ProcessLookupError):
                    os.kill(pid, signal.SIGHUP)
        for _, tail in children:
            for line in tail.lines():
                screen.say(line)
        for service in (*servers, *(service for service, _ in children)):
            if news := service.restart_if_dead():
                screen.say(news)


def _simulate(inbox: Path, served: Path | None, stop: Event) -> None:
    demo = simulation.Demo(inbox, time.time(), served)
    while not stop.is_set():
        demo.write_until(time.time())
        stop.wait(1.01 - time.time() % 1)


def _show(screen: Screen, snapshot: Snapshot) -> None:
    if snapshot.network and not snapshot.error:  # The children report an outage.
        screen.show(snapshot.network, snapshot.overview)
