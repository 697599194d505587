import socket

from stationflow.core.metrics import PORTS
from stationflow.deploy.servers.ports import free_ports
from stationflow.deploy.stack import child


def test_a_child_is_restarted_on_another_port_when_its_own_has_been_taken(direct, monkeypatch):
    monkeypatch.setitem(PORTS, "watch", free_ports(0)[0])
    for name, value in direct.env.items():
        monkeypatch.setenv(name, value)
    with child("watch", direct.home, ["--no-kafka", str(direct.folder)], None) as watcher:
        first = watcher.address
        watcher.kill()
        host, port = first.split(":")
        with socket.create_server((host, int(port))):
            watcher.start()
            watcher.wait_ready()
        assert watcher.address != first
