"""stationflow as users get it: installed in an environment of its own, outside the checkout."""

import os
import shutil
import struct
import subprocess
import sys
import sysconfig
import tomllib
import venv
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

from stationflow import Batch
from stationflow.cli import init
from tests import samples
from tests.site import Process

CHECKOUT = Path(__file__).parents[1]
PLUG_IN = CHECKOUT / "docs" / "example-plugin"


@dataclass(frozen=True)
class Environment:
    root: Path

    @property
    def packages(self):
        return next(self.root.glob("lib/python*/site-packages"))

    def install(self, target):
        offline = ("--no-index", "--no-deps", "--no-build-isolation", "--no-cache-dir")
        self.run("python", "-m", "pip", "install", *offline, "--ignore-installed", target)
        return self

    def run(self, program, *arguments, status=0, **env):
        command = [self.root / "bin" / program, *arguments]
        done = subprocess.run(
            command, env=os.environ | env, cwd=self.root, capture_output=True, text=True
        )
        assert done.returncode == status, done.stdout + done.stderr
        return done

    def start(self, site, *arguments):
        command = [self.root / "bin" / "stationflow", *arguments]
        process = Process(command, os.environ | site.env, site.root / "log")
        site.callback(process.stop)
        return process


def environment(root):
    """It borrows our dependencies. Not our editable install, whose own .pth goes unread."""
    venv.create(root, symlinks=True)
    made = Environment(root)
    (made.packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    return made


def files_in(folder):
    found = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder) for path in found if "__pycache__" not in path.parts}


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """The package as it is in the working tree, committed."""
    root = tmp_path_factory.mktemp("repository")
    shutil.copytree(CHECKOUT / "stationflow", root / "stationflow")
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(CHECKOUT / name, root)
    git = ["git", "-c", "user.name=test", "-c", "user.email=test@example.org"]
    for step in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "All"]):
        subprocess.run([*git, *step], cwd=root, check=True, capture_output=True)
    return root


@pytest.fixture(scope="module")
def wheel(repository, tmp_path_factory):
    """Built by way of the source archive."""
    out = tmp_path_factory.mktemp("dist")
    command = [sys.executable, "-m", "build", "--no-isolation", "--outdir", out, repository]
    subprocess.run(command, check=True, capture_output=True)
    return next(out.glob("*.whl"))


@pytest.fixture(scope="module", params=["wheel", "git URL"])
def installed(request, repository, wheel, tmp_path_factory):
    target = wheel if request.param == "wheel" else f"git+{repository.as_uri()}"
    return environment(tmp_path_factory.mktemp("venv")).install(target)


def test_the_installed_package_is_whole_typed_and_licensed(installed, repository):
    found = installed.run("python", "-c", "import stationflow; print(stationflow.__file__)")
    package = Path(found.stdout.strip()).parent
    assert package == installed.packages / "stationflow"
    assert files_in(package) == files_in(repository / "stationflow")
    assert (package / "py.typed").exists()
    assert any(installed.packages.glob("stationflow-*.dist-info/licenses/LICENSE"))


def test_version_prints_that_of_the_project(installed):
    version = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["project"]["version"]
    assert installed.run("stationflow", "--version").stdout == f"stationflow {version}\n"


def test_bash_completes_commands_and_options(installed):
    script = installed.run("stationflow", _STATIONFLOW_COMPLETE="source_bash").stdout
    path = f"{installed.root / 'bin'}{os.pathsep}{os.defpath}"
    for words, wanted in (("dead", "dead-letters"), ("up --de", "--demo")):
        typed = f"""
            COMP_WORDS=(stationflow {words}); COMP_CWORD={len(words.split())}
            _stationflow_completion stationflow; echo "${{COMPREPLY[@]}}"
        """
        offered = subprocess.check_output(["bash", "-c", script + typed], env={"PATH": path})
        assert offered.decode().split() == [wanted]


def test_init_writes_the_same_files_as_in_the_checkout(installed, tmp_path):
    installed.run("stationflow", "init", tmp_path / "installed")
    init.run(tmp_path / "checkout", None)
    written = files_in(tmp_path / "installed")
    assert written == files_in(tmp_path / "checkout")
    assert Path("existing-grafana/dashboards/overview.json") in written
    settings = {(tmp_path / n / "stationflow.toml").read_text() for n in ("installed", "checkout")}
    assert len(settings) == 1


def test_the_wheel_that_init_writes_installs_the_same_package(installed, tmp_path):
    installed.run("stationflow", "init", tmp_path / "project")
    (wheel,) = tmp_path.glob("project/compose/image/*.whl")
    image = environment(tmp_path / "venv").install(wheel)
    assert files_in(image.packages / "stationflow") == files_in(installed.packages / "stationflow")
    assert "iaf" in image.run("stationflow", "check").stdout
    pins = (tmp_path / "project/compose/image/constraints.txt").read_text().split()
    assert f"numpy=={np.__version__}" in pins


def test_up_takes_a_file_to_influxdb(installed, site):
    sample = samples.make("iaf")
    sample.write(site.folder)
    up = installed.start(site, "up", site.folder)
    up.says("watching")
    site.holds(sample.truth)
    assert up.stop() == 0


def test_the_manual_shows_the_very_plug_in():
    manual = (CHECKOUT / "docs" / "guides" / "plugins.md").read_text()
    assert f"```python\n{(PLUG_IN / 'stationflow_tide.py').read_text()}```" in manual
    assert f"```toml\n{(PLUG_IN / 'pyproject.toml').read_text()}```" in manual


def test_the_example_plug_in_follows_a_growing_file_beside_a_broken_one(wheel, site, tmp_path):
    both = environment(tmp_path / "venv").install(wheel).install(PLUG_IN)
    (broken := both.packages / "broken-1.dist-info").mkdir()
    (broken / "METADATA").write_text("Name: broken\nVersion: 1\n")
    (broken / "entry_points.txt").write_text("[stationflow.formats]\nbroken = broken:FORMAT\n")
    (both.packages / "broken.py").write_text("raise RuntimeError('out of order')")

    seconds, levels = 1_600_000_020 + 60 * np.arange(4), [1250, -32768, -40, 7]
    data = b"TIDEBRST" + b"".join(map(struct.Struct("<Ih").pack, seconds, levels))
    tags = {"station": "BRST", "format": "tide"}
    truth = Batch("tide", tags, seconds * 10**9, {"level": [1.25, np.nan, -0.04, 0.007]})
    built_in = samples.make("iaf")
    built_in.write(site.folder)

    watch = both.start(site, "watch", "--no-kafka", site.folder)
    watch.says("watching")
    with (site.folder / "brest.tide").open("wb", buffering=0) as file:
        file.write(data[:-4])
        site.holds([truth.take(slice(3))])
        file.write(data[-4:])
    site.holds([truth, *built_in.truth])
    assert "plug-in broken (broken:FORMAT) is left out: RuntimeError('out of order')" in watch.log
    assert "Traceback" not in watch.log

    (tmp_path / "bad.tide").write_bytes(b"TIDE12")
    refusal = both.run("stationflow", "inspect", tmp_path / "bad.tide", status=1)
    assert "byte 0: expected TIDE and a station code" in refusal.stdout + refusal.stderr
