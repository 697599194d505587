"""What our image is built from: the running stationflow, packed as a wheel again.

No registry holds stationflow, and the checkout or URL that it came from may be gone.
"""

import hashlib
import io
import re
from base64 import urlsafe_b64encode
from importlib.metadata import PackageNotFoundError, distribution
from importlib.resources import files
from pathlib import Path
from zipfile import ZIP_DEFLATED, ZipFile, ZipInfo

_WHEEL = b"Wheel-Version: 1.0\nGenerator: stationflow\nRoot-Is-Purelib: true\nTag: py3-none-any\n"


def wheel() -> tuple[str, bytes]:
    """The wheel's file name and content. The same installation always gives the same bytes."""
    installed, package = distribution("stationflow"), Path(str(files("stationflow")))
    stem = f"stationflow-{installed.version}"
    members = {
        path.relative_to(package.parent).as_posix(): path.read_bytes()
        for path in sorted(package.rglob("*"))
        if path.is_file() and "__pycache__" not in path.parts
    }
    for name in ("METADATA", "entry_points.txt", "licenses/LICENSE"):
        if text := installed.read_text(name):
            members[f"{stem}.dist-info/{name}"] = text.encode()
    members[f"{stem}.dist-info/WHEEL"] = _WHEEL
    record = f"{stem}.dist-info/RECORD"
    rows = [f"{name},sha256={_digest(data)},{len(data)}\n" for name, data in members.items()]
    members[record] = "".join([*rows, f"{record},,\n"]).encode()
    packed = io.BytesIO()
    with ZipFile(packed, "w") as archive:
        for name, data in members.items():
            archive.writestr(ZipInfo(name), data, ZIP_DEFLATED)
    return f"{stem}-py3-none-any.whl", packed.getvalue()


def constraints() -> str:
    """Pins stationflow's direct and indirect dependencies to the versions installed here."""
    versions: dict[str, str] = {}
    waiting = list(distribution("stationflow").requires or ())
    while waiting:
        name = re.split(r"[^\w.-]", waiting.pop())[0].lower().replace("_", "-")
        if name in versions or name == "stationflow":
            continue
        try:
            installed = distribution(name)
        # An extra that is not installed, or a dependency for another platform.
        except PackageNotFoundError:
            continue
        versions[name] = installed.version
        waiting += [each for each in installed.requires or () if "extra" not in each]
    return "".join(f"{name}=={version}\n" for name, version in sorted(versions.items()))


def _digest(data: bytes) -> str:
    return urlsafe_b64encode(hashlib.sha256(data).digest()).decode().rstrip("=")
