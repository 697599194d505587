"""Real Kafka clusters: three brokers, and one that checks rights."""

from contextlib import ExitStack, contextmanager
from dataclasses import replace

from stationflow.deploy.servers.kafka import local_kafka
from stationflow.deploy.servers.ports import LOOPBACK, free_ports
from tests.conftest import obtain

PASSWORD = "quiet-magnetometer"
USERS = ("nobody", "station", "writer", "old")


@contextmanager
def three_brokers(home):
    """The first is also the controller, so the others may be killed."""
    *ports, controller_port = free_ports(0, 0, 0, 0)
    controller = f"{LOOPBACK}:{controller_port}"
    brokers = []
    for number, port in enumerate(ports, 1):
        address = f"{LOOPBACK}:{port}"
        properties = {
            "node.id": number,
            "controller.quorum.voters": f"1@{controller}",
            "listeners": f"PLAINTEXT://{address}" + f",CONTROLLER://{controller}" * (number == 1),
            "listener.security.protocol.map": "PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT",
            "process.roles": "broker" + ",controller" * (number == 1),
            "offsets.topic.replication.factor": 3,
        }
        if brokers:  # A broker is formatted by this file, which names the cluster.
            known = (brokers[0].cwd / "data" / "meta.properties").read_text().splitlines()
            (cluster,) = (line for line in known if line.startswith("cluster.id"))
            (data := home / str(number) / "kafka" / "data").mkdir(parents=True)
            (data / "meta.properties").write_text(f"version=1\nnode.id={number}\n{cluster}\n")
        broker = obtain(local_kafka, home / str(number), properties=properties)
        brokers.append(replace(broker, address=address, ports=[port]))
    with ExitStack() as running:
        for broker in brokers:
            running.callback(broker.kill)
            broker.start()
        for broker in brokers:
            broker.wait_ready()
        yield brokers


@contextmanager
def guarded_broker(home):
    """Yields the address of an administrator, and that at which USERS log in with no rights."""
    ports = free_ports(0, 0, 0)
    admin, sasl, controller = (f"{LOOPBACK}:{port}" for port in ports)
    users = " ".join(f'user_{user}="{PASSWORD}"' for user in USERS)
    properties = {
        "listeners": f"PLAINTEXT://{admin},SASL_PLAINTEXT://{sasl},CONTROLLER://{controller}",
        "controller.quorum.voters": f"1@{controller}",
        "listener.security.protocol.map": (
            "PLAINTEXT:PLAINTEXT,SASL_PLAINTEXT:SASL_PLAINTEXT,CONTROLLER:PLAINTEXT"
        ),
        "sasl.enabled.mechanisms": "PLAIN",
        "listener.name.sasl_plaintext.plain.sasl.jaas.config": (
            f"org.apache.kafka.common.security.plain.PlainLoginModule required {users};"
        ),
        "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
        "super.users": "User:ANONYMOUS",
    }
    with replace(obtain(local_kafka, home, properties=properties), ports=ports) as broker:
        yield admin, sasl
        broker.kill()
