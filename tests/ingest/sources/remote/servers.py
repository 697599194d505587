"""Real servers on loopback that serve one folder, and a link that can be cut."""

import getpass
import os
import shutil
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property
from pathlib import Path
from threading import Thread

import pytest
import trustme

from stationflow.core.toml import setting
from stationflow.deploy.servers.ports import free_ports

PASSWORD = "s3cret-of-the-hut"

_NGINX = """
daemon off; master_process off; pid nginx.pid; error_log nginx.log;
events {{ worker_connections 2048; }}
http {{
    log_format brief '$request_method $request_uri $status $body_bytes_sent $remote_user';
    access_log access.log brief;
    client_body_temp_path tmp; proxy_temp_path tmp; fastcgi_temp_path tmp;
    uwsgi_temp_path tmp; scgi_temp_path tmp;
    server {{
        listen 127.0.0.1:{http}; listen 127.0.0.1:{other}; listen 127.0.0.1:{https} ssl;
        ssl_certificate server.pem; ssl_certificate_key server.pem;
        root {files}; autoindex on; absolute_redirect off;
        location /json/ {{ alias {files}/; autoindex_format json; }}
        location /rangeless/ {{ alias {files}/; max_ranges 0; }}
        location /unlisted/ {{ alias {files}/; autoindex off; }}
        location /pages/ {{ alias {files}/; index links.html; }}
        location /made/ {{ alias {files}/; ssi on; ssi_types *; }}
        location /query/ {{ try_files /$arg_folder/$arg_day.csv =404; }}
        location /locked/ {{ alias {files}/; auth_basic hut; auth_basic_user_file users; }}
        location ~ ^/moved/(.*) {{ return 302 /locked/$1; }}
        location ~ ^/away/(.*) {{ return 302 http://127.0.0.1:{other}/$1; }}
        location /forbidden/ {{ return 403; }}
        location /faulty/ {{ alias {files}/; if (-f $request_filename.bad) {{ return 500; }} }}
        location /failing/ {{ return 500; }}
    }}
}}
"""
_SSHD = """
ListenAddress 127.0.0.1:{port}
HostKey {root}/host_key
AuthorizedKeysFile {root}/key.pub
PidFile none
StrictModes no
UsePAM no
PasswordAuthentication no
KbdInteractiveAuthentication no
MaxStartups 300
Subsystem sftp internal-sftp -R
"""
_FTPD = """
import sys
from pyftpdlib.authorizers import DummyAuthorizer
from pyftpdlib.handlers import FTPHandler, TLS_FTPHandler
from pyftpdlib.servers import FTPServer

files, password, certificate, *ports = sys.argv[1:]
users = DummyAuthorizer()
users.add_user("op", password, files, perm="elr")
common = {"authorizer": users, "auth_failed_timeout": 0}
secure = {"certfile": certificate, "tls_control_required": True, "tls_data_required": True}
old = {"proto_cmds": {k: v for k, v in FTPHandler.proto_cmds.items() if k[:3] != "MLS"}}
kinds = (FTPHandler, {}), (TLS_FTPHandler, secure), (FTPHandler, old)
for port, (kind, own) in zip(ports, kinds):
    server = FTPServer(("127.0.0.1", int(port)), type("Handler", (kind,), common | own))
server.serve_forever()
"""


def program(name):
    if not (path := shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin")):
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{name} is not installed")
    return path


@contextmanager
def running(command, port, folder):
    with (folder / f"{port}.log").open("w") as log:
        child = subprocess.Popen(command, cwd=folder, stdout=log, stderr=log)
    try:
        deadline = time.monotonic() + 60
        while not _answers(port):
            assert child.poll() is None, (folder / f"{port}.log").read_text()
            assert time.monotonic() < deadline
            time.sleep(0.02)
        yield child
    finally:
        child.kill()
        child.wait()


def _answers(port):
    with suppress(OSError), socket.create_connection(("127.0.0.1", port), 1):
        return True
    return False


class Servers(ExitStack):
    """Each server starts when it is first asked for. All serve `files`, except S3."""

    def __init__(self, root: Path):
        super().__init__()
        self.root, self.files = root, root / "files"
        self.files.mkdir(parents=True)
        authority, self.ca_file = trustme.CA(), root / "ca.pem"
        authority.cert_pem.write_to_path(self.ca_file)
        certificate = authority.issue_cert("127.0.0.1")
        certificate.private_key_and_cert_chain_pem.write_to_path(root / "server.pem")
        self.password_file, self.known_hosts = root / "password", root / "known_hosts"
        self.password_file.write_text(PASSWORD)

    @cached_property
    def nginx(self):
        ports = dict(zip(("http", "other", "https"), free_ports(0, 0, 0), strict=True))
        (self.root / "users").write_text(f"op:{{PLAIN}}{PASSWORD}\n")
        (self.root / "nginx.conf").write_text(_NGINX.format(files=self.files, **ports))
        command = [program("nginx"), "-p", self.root, "-c", "nginx.conf", "-e", "nginx.log"]
        self.enter_context(running(command, ports["https"], self.root))
        return ports

    def requests(self, word):
        """nginx's log lines that hold a word, each as method, path, status, bytes and user."""
        lines = (self.root / "access.log").read_text().splitlines()
        return [line.split() for line in lines if word in line]

    @cached_property
    def sshd(self):
        sshd, (port,) = program("sshd"), free_ports(0)
        for name in ("host_key", "key"):
            command = [program("ssh-keygen"), "-q", "-t", "ed25519", "-N", "", "-f", name]
            subprocess.run(command, cwd=self.root, check=True)
        if os.getuid() == 0:
            os.makedirs("/run/sshd", exist_ok=True)
        self.known_hosts.write_text(f"[127.0.0.1]:* {(self.root / 'host_key.pub').read_text()}")
        (self.root / "sshd.conf").write_text(_SSHD.format(port=port, root=self.root))
        self.enter_context(running([sshd, "-De", "-f", self.root / "sshd.conf"], port, self.root))
        return port

    @cached_property
    def ftpd(self):
        ports = free_ports(0, 0, 0)
        arguments = [self.files, PASSWORD, self.root / "server.pem", *map(str, ports)]
        self.enter_context(running([sys.executable, "-c", _FTPD, *arguments], ports[-1], self.root))
        return dict(zip(("ftp", "ftps", "old-ftp"), ports, strict=True))

    @cached_property
    def s3(self):
        """moto's port. Its bucket is `bucket`."""
        from moto.moto_server.werkzeug_app import create_backend_app
        from moto.s3.models import s3_backends
        from werkzeug.serving import make_server

        server = make_server("127.0.0.1", 0, create_backend_app("s3"), threaded=True)
        Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        self.callback(server.shutdown)
        self._bucket = s3_backends["123456789012"]["aws"]
        self._bucket.create_bucket("bucket", "us-east-1")
        return server.port

    def put_object(self, key, data, is_public=False):
        from moto.s3.models import get_canned_acl

        assert self.s3
        stored = self._bucket.put_object("bucket", key, data)
        stored.set_acl(get_canned_acl("public-read" if is_public else "private"))

    def delete_object(self, key):
        self._bucket.delete_object("bucket", key)

    def port(self, kind):
        if kind in ("sftp", "s3"):
            return self.sshd if kind == "sftp" else self.s3
        return self.ftpd[kind] if "ftp" in kind else self.nginx.get(kind, self.nginx["http"])

    def settings(self, kind, folder, port=None):
        """A source's settings for a folder of `files`. `port` is that of a link to the server."""
        own = self.port(kind)
        at, password = f"127.0.0.1:{port or own}", {"password_file": self.password_file}
        if kind == "sftp":
            keys = {"key_file": self.root / "key", "known_hosts_file": self.known_hosts}
            return {"url": f"sftp://{getpass.getuser()}@{at}{self.files}/{folder}"} | keys
        if kind == "s3":
            return {"url": f"s3://id@bucket/{folder}", "endpoint": f"http://{at}"} | password
        trust = {"ca_file": self.ca_file} if kind in ("ftps", "https") else {}
        if "ftp" in kind:
            return {"url": f"{kind.removeprefix('old-')}://op@{at}/{folder}"} | password | trust
        if kind in ("http", "https"):
            return {"url": f"{kind}://{at}/{folder}"} | trust
        return {"url": f"http://{at}/{kind}/{folder}"}


class Link:
    """Forwards a port, and counts the bytes that come back through it."""

    def __init__(self, target):
        self.target, self.received = target, 0
        self.budget = None
        """Each connection is cut when it has received this many bytes."""
        self.bytes_per_s = None
        self.is_down = self.is_hanging = False
        self._open = set()
        self._listener = socket.create_server(("127.0.0.1", 0), backlog=256)
        self.port = self._listener.getsockname()[1]
        Thread(target=self._accept, daemon=True).start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        shut(self._listener)
        self.cut()

    def cut(self):
        for each in list(self._open):
            shut(each)

    def _accept(self):
        with suppress(OSError), self._listener:
            while True:
                Thread(target=self._serve, args=(self._listener.accept()[0],), daemon=True).start()

    def _serve(self, near):
        with suppress(OSError), near, socket.create_connection(("127.0.0.1", self.target)) as far:
            if not self.is_down:
                self._open |= {near, far}
                for each in (near, far):
                    each.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                (sending := Thread(target=self._pump, args=(near, far, False), daemon=True)).start()
                self._pump(far, near, True)
                sending.join()
                self._open -= {near, far}

    def _pump(self, source, sink, is_back):
        passed = 0
        with suppress(OSError):
            while data := source.recv(16384):
                if is_back:
                    passed, self.received = passed + len(data), self.received + len(data)
                    if self.budget is not None and passed > self.budget:
                        break
                    time.sleep(len(data) / self.bytes_per_s if self.bytes_per_s else 0)
                if not self.is_hanging:
                    sink.sendall(data)
        shut(source)
        shut(sink)


def shut(connection):
    with suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)


def as_toml(*sources):
    tables = ("\n".join(["[[sources]]", *(setting(*p) for p in s.items())]) for s in sources)
    return "\n".join(tables) + "\n"
