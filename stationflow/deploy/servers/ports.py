"""Choosing ports on loopback, and telling who listens on them."""

import socket
from contextlib import ExitStack

import psutil

LOOPBACK = "127.0.0.1"


def free_ports(*wanted: int) -> list[int]:
    """Each wanted port, or a free one in its place if it is busy or 0. No two are equal."""
    with ExitStack() as held:
        return [held.enter_context(_listen(port)).getsockname()[1] for port in wanted]


def listening_ports(pid: int) -> set[int]:
    """The ports that a process holds, with its children: a launcher may be a shell script."""
    try:
        process = psutil.Process(pid)
        return {
            connection.laddr.port
            for member in (process, *process.children(recursive=True))
            for connection in member.net_connections("tcp")
            if connection.status == psutil.CONN_LISTEN
        }
    except psutil.Error:
        return set()


def _listen(port: int) -> socket.socket:
    try:
        return socket.create_server((LOOPBACK, port))
    except OSError:
        return socket.create_server((LOOPBACK, 0))
