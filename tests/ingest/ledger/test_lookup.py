"""The page reads the ledger on a volume that it cannot write to."""

import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from tests import samples
from tests.ingest.recorder import Recorder

READ = """
import os, pathlib, sys
from stationflow.core.batch import Series
from stationflow.ingest.ledger.lookup import files_of
if os.getuid() == 0:
    os.setuid(65534)
print(*(each.state for each in files_of(pathlib.Path(sys.argv[1]), [{}])))
"""


def test_a_closed_ledger_is_read_in_a_folder_that_cannot_be_written(tmp_path):
    sample = samples.make("ice9")
    with TemporaryDirectory() as home:
        Recorder(Path(home)).load(sample.write(tmp_path))
        Path(home).chmod(0o555)
        command = [sys.executable, "-c", READ.format(sample.truth[0].series), home]
        assert subprocess.run(command, capture_output=True, text=True).stdout == "done\n"
