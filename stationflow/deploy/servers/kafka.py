"""A Kafka broker that is its own KRaft controller."""

import base64
import os
import re
import shutil
import uuid
from collections.abc import Mapping
from pathlib import Path

from stationflow.core.errors import ServiceError
from stationflow.deploy.servers.cache import (
    Confirm,
    NotInstalledError,
    Progress,
    cache_path,
    fetch_once,
    run,
)
from stationflow.deploy.servers.home import write_private
from stationflow.deploy.servers.ports import LOOPBACK, free_ports
from stationflow.deploy.servers.process import Service
from stationflow.deploy.servers.releases import Release, offer

VERSION = "4.4.0"
RELEASE = Release(
    f"kafka-{VERSION}",
    f"https://archive.apache.org/dist/kafka/{VERSION}/kafka_2.13-{VERSION}.tgz",
    "sha512",
)

_POM = f"""<project>
  <modelVersion>4.0.0</modelVersion>
  <groupId>stationflow</groupId><artifactId>broker</artifactId><version>1</version>
  <dependencies>
    <dependency>
      <groupId>org.apache.kafka</groupId><artifactId>kafka_2.13</artifactId>
      <version>{VERSION}</version>
    </dependency>
    <dependency>
      <groupId>org.slf4j</groupId><artifactId>slf4j-simple</artifactId><version>1.7.36</version>
    </dependency>
  </dependencies>
</project>
"""

_JVM_OPTIONS = (
    # On two cores the optimising compiler and a concurrent collector cost more than they give.
    "-XX:TieredStopAtLevel=1",
    "-XX:+UseSerialGC",
    "-Xms64m",
    "-Xmx512m",
    "-XX:+ExitOnOutOfMemoryError",
    "-Djava.net.preferIPv4Stack=true",
    # The jars from Maven log through slf4j-simple, those of a release through Log4j.
    "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn",
    "-Dorg.slf4j.simpleLogger.showDateTime=true",
    "-Dorg.slf4j.simpleLogger.dateTimeFormat=yyyy-MM-dd'T'HH:mm:ssXXX",
    "-Dlog4j2.level=warn",
)

_PROPERTIES = {
    "node.id": "1",
    "process.roles": "broker,controller",
    "controller.listener.names": "CONTROLLER",
    # Relative, because Kafka would split a home's path at its commas.
    "log.dirs": "data",
    "auto.create.topics.enable": "false",
    # There is no replica, so only the disk can keep what was acknowledged through a power cut.
    "log.flush.interval.messages": "1",
    "offsets.topic.num.partitions": "1",
    "offsets.topic.replication.factor": "1",
    "transaction.state.log.num.partitions": "1",
    "transaction.state.log.replication.factor": "1",
    "transaction.state.log.min.isr": "1",
    "group.initial.rebalance.delay.ms": "0",
    "group.min.session.timeout.ms": "1000",
    # After a crash the broker cannot register again until its former lease has run out.
    "broker.session.timeout.ms": "3000",
    "broker.heartbeat.interval.ms": "300",
    "num.network.threads": "2",
    "num.io.threads": "4",
    "log.cleaner.dedupe.buffer.size": "8388608",
}


def local_kafka(
    home: Path,
    progress: Progress,
    *,
    port: int = 9092,
    properties: Mapping[str, str] | None = None,
    confirm: Confirm | None = None,
) -> Service:
    """An unstarted broker with its data under `home`. `properties` override ours."""
    java = (find_java(), *_JVM_OPTIONS, "-cp", _jars(progress, confirm) / "*")
    port, controller_port = free_ports(port, 0)
    address, controller = f"{LOOPBACK}:{port}", f"{LOOPBACK}:{controller_port}"
    settings = {
        **_PROPERTIES,
        "listeners": f"PLAINTEXT://{address},CONTROLLER://{controller}",
        "controller.quorum.voters": f"1@{controller}",
        **(properties or {}),
    }
    folder = home.absolute() / "kafka"
    config = folder / "server.properties"
    write_private(config, "".join(f"{key}={value}\n" for key, value in settings.items()))
    if not (folder / "data" / "meta.properties").exists():
        progress("Preparing Kafka's storage")
        cluster = base64.urlsafe_b64encode(uuid.uuid4().bytes).decode().rstrip("=")
        options = (f"--cluster-id={cluster}", f"--config={config}")
        run(*java, "kafka.tools.StorageTool", "format", *options, cwd=folder)
    # Java is run directly: Kafka's scripts obey KAFKA_* and open a JMX port on every interface.
    command = (*java, "kafka.Kafka", config)
    # The broker opens its port only once it can serve requests.
    return Service("kafka", home, command, address=address, ports=[port], cwd=folder)


def find_java() -> Path:
    """The first Java 17 or later among JAVA_HOME and PATH."""
    found = "none was found"
    in_java_home = os.environ.get("JAVA_HOME") and f"{os.environ['JAVA_HOME']}/bin/java"
    for java in filter(None, map(shutil.which, (in_java_home or "java", "java"))):
        try:
            version = re.search(r'version "(?:1\.)?(\d+)', run(java, "-version"))
        except ServiceError:  # macOS has a `java` that only says that there is none.
            continue
        if version and int(version[1]) >= 17:
            return Path(java).absolute()
        if version:
            found = f"{java} is Java {version[1]}"
    raise NotInstalledError(
        f"Kafka needs Java 17 or later, and {found}: install one "
        "(apt install default-jre-headless, brew install openjdk) or set JAVA_HOME"
    )


def _jars(progress: Progress, confirm: Confirm | None) -> Path:
    from_maven = f"kafka-{VERSION}-maven"
    for root in (*_installations(), cache_path(from_maven), cache_path(RELEASE.name)):
        # Homebrew keeps the release under libexec.
        for jars in (root / "libs", root / "libexec" / "libs"):
            if any(jars.glob("kafka_2.13-[4-9].*.jar")):
                return jars.absolute()
    try:
        return fetch_once(from_maven, lambda scratch: _fetch_with_maven(scratch, progress)) / "libs"
    except ServiceError as error:
        if release := offer(RELEASE, progress, confirm):
            return release / "libs"
        raise NotInstalledError(
            f"Kafka 4 is not installed and could not be fetched ({error}): install Maven, "
            "or unpack a release from https://kafka.apache.org/downloads and set KAFKA_HOME"
        ) from error


def _installations() -> list[Path]:
    named = [Path(root)] if (root := os.environ.get("KAFKA_HOME")) else []
    scripts = filter(None, map(shutil.which, ("kafka-server-start.sh", "kafka-server-start")))
    return named + [Path(script).resolve().parents[1] for script in scripts]


def _fetch_with_maven(scratch: Path, progress: Progress) -> Path:
    progress(f"Fetching Kafka {VERSION} with Maven (45 MB, once)")
    (scratch / "pom.xml").write_text(_POM)
    goal = ("dependency:copy-dependencies", "-DoutputDirectory=kafka/libs")
    # The usual ~/.m2 would keep a second copy, and a service account may have no home for it.
    repository = f"-Dmaven.repo.local={scratch / 'repository'}"
    run("mvn", "--batch-mode", "--quiet", "--strict-checksums", repository, *goal, cwd=scratch)
    return scratch / "kafka"
