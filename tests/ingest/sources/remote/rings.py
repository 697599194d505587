"""SeedLink servers: EarthScope's ringserver where one is named, and a stand-in for it."""

import re
import socket
import struct
from contextlib import ExitStack, suppress
from datetime import UTC, datetime
from fnmatch import fnmatchcase
from threading import Condition, Thread

import numpy as np
from pymseed import MS3Record

from stationflow.core.batch import SECOND
from stationflow.deploy.servers.ports import free_ports
from tests.ingest.sources.remote.servers import running, shut
from tests.samples.miniseed import records

VARIABLE = "STATIONFLOW_TEST_RINGSERVER"
RATE_HZ = 20


def record(stream, start, samples=range(RATE_HZ), version=2):
    """One record of a stream such as `XX_ONE_00_B_H_Z`."""
    (only,) = records(f"FDSN:{stream}", start, np.array(samples, np.int32), RATE_HZ, version)
    return only


# Asked by time, ringserver never sends the oldest record of its ring.
_FILLER = record("ZZ_FILL__L_H_Z", 0)


class RingServer(ExitStack):
    """The real server, fed by DataLink. Its ring holds at most `capacity` records."""

    def __init__(self, program, folder, capacity):
        super().__init__()
        if [name for _, name in socket.if_nameindex()] != ["lo"]:
            raise RuntimeError("ringserver listens on every address: give it a network namespace")
        (self.port,) = free_ports(0)
        self._folder, self._running = folder, self.enter_context(ExitStack())
        self._command = [
            program,
            "-L",
            str(self.port),
            "-VOLATILE",
            "-Rs",
            str(capacity * 660 + 4096),
        ]
        self._command += ["-Rd", str(folder)]
        self.reset()

    def reset(self):
        """Starts with an empty ring, whose numbers begin anew."""
        self._running.close()
        self._running.enter_context(running(self._command, self.port, self._folder))
        feed = self._running.enter_context(socket.create_connection(("127.0.0.1", self.port)))
        self._feed, self._answers = feed, self._running.enter_context(feed.makefile("rb"))
        self.write(_FILLER)

    def write(self, data):
        parsed = MS3Record.parse(data)
        times = f"{parsed.starttime // 1000} {parsed.endtime // 1000}"
        kind = "MSEED3" if parsed.formatversion == 3 else "MSEED"
        header = f"WRITE {parsed.sourceid}/{kind} {times} A {len(data)}".encode()
        self._feed.sendall(b"DL" + bytes([len(header)]) + header + data)
        answer = self._answers.read(self._answers.read(3)[2]).split()
        assert answer[0] == b"OK", self._answers.read(int(answer[2]))


class StandIn(ExitStack):
    """Like ringserver, it numbers all stations' records in one sequence. Asked for a number that
    it does not have, it goes on with the next new record."""

    def __init__(self, capacity):
        super().__init__()
        self._capacity, self._changed, self._clients = capacity, Condition(), set()
        self._listener = self.enter_context(socket.create_server(("127.0.0.1", 0)))
        self.port = self._listener.getsockname()[1]
        self.callback(shut, self._listener)
        self.callback(self.reset)
        self.reset()
        Thread(target=self._accept, daemon=True).start()

    def reset(self):
        with self._changed:
            for client in self._clients:
                shut(client)
            self._ring, self._last, self._clients = {}, 0, set()
            self.write(_FILLER)

    def write(self, data):
        parsed = MS3Record.parse(data)
        with self._changed:
            self._last += 1
            self._ring[self._last] = parsed.sourceid[5:], parsed.endtime, parsed.formatversion, data
            self._ring.pop(self._last - self._capacity, None)
            self._changed.notify_all()

    def _accept(self):
        with suppress(OSError):
            while True:
                self._clients.add(client := self._listener.accept()[0])
                client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                Thread(target=self._serve, args=(client,), daemon=True).start()

    def _serve(self, client):
        version, wanted, numbers, times = 3, {}, [], []
        with suppress(OSError), client:
            for command, *words in _commands(client):
                answer = b"OK\r\n"
                if command == "HELLO":
                    answer = b"SeedLink v4.0 (stand-in) :: SLPROTO:4.0 SLPROTO:3.1\r\nTests\r\n"
                elif command == "SLPROTO":
                    version = 4
                elif command == "STATION":
                    selectors = wanted.setdefault("_".join(words[::-1]), [])
                elif command == "SELECT":
                    old = f"{words[0][:-3].strip('-') if words[0][:-3] else '*'}_"
                    selectors.append(words[0] if version == 4 else old + "_".join(words[0][-3:]))
                elif command == "TIME" or (command == "DATA" and words[:1] == ["ALL"]):
                    parts = map(int, re.findall(r"\d+", words[-1])[:6])
                    times.append(datetime(*parts, tzinfo=UTC).timestamp() * SECOND)
                elif command == "DATA" and words:
                    numbers.append(int(words[0], 10 if version == 4 else 16) - 1)
                elif command == "INFO":
                    answer = _info(version)
                elif command == "END":
                    patterns = [f"{s}_{each}" for s, own in wanted.items() for each in own or "*"]
                    answer, stream = (
                        b"",
                        (client, version, patterns, self._position(numbers, times)),
                    )
                    Thread(target=self._stream, args=stream, daemon=True).start()
                with self._changed:
                    client.sendall(answer)
        with self._changed:
            self._clients.discard(client)

    def _position(self, numbers, times):
        """The number of the record after which the stream starts."""
        with self._changed:
            timely = (n for n, each in self._ring.items() if times and each[1] > min(times))
            before = (n - (n - 1 in self._ring) for n in timely)
            return max(self._ring.keys() & numbers, default=next(before, self._last))

    def _stream(self, client, version, patterns, number):
        with suppress(OSError):
            while client in self._clients:
                with self._changed:
                    if number >= self._last:
                        self._changed.wait(1)
                        continue
                    number = max(number + 1, next(iter(self._ring)))
                    stream, _, kind, data = self._ring[number]
                if any(fnmatchcase(stream, each) for each in patterns):
                    station = "_".join(stream.split("_")[:2])
                    client.sendall(_packet(version, number, station, b"%dD" % kind, data))


def _commands(client):
    rest = b""
    while data := client.recv(4096):
        *lines, rest = re.split(b"[\r\n]", rest + data)
        yield from (line.decode().split() for line in lines if line)


def _packet(version, number, station, kind, data):
    if version == 3:
        return b"SL%06X" % number + data
    return (
        b"SE"
        + kind
        + struct.pack("<IQB", len(data), number, len(station))
        + station.encode()
        + data
    )


def _info(version):
    if version == 4:
        return _packet(4, 0, "", b"JI", b"{}")
    text = MS3Record(reclen=512, encoding=0)
    text.sourceid, text.formatversion, text.starttime = "FDSN:XX_INFO__I_N_F", 2, 0
    return b"SLINFO  " + next(iter(text.generate("<seedlink/>", "t")))
