"""Runs a format's library in a worker process, where a crash or a hang costs only one file.

A worker reads one file after another. It gets a job as a pickle on its standard input, and answers
with a pickle for each batch or problem.
"""

import atexit
import gc
import os
import pickle
import resource
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Generator, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from queue import Empty, Queue
from threading import Thread

from stationflow.core.batch import Batch
from stationflow.ingest.formats.common.interface import FormatError, Problem, Source, WholeReader

STEP_LIMIT_S = 10.0
"""The processor time that a library may take from one batch to the next, on a small file."""
FURTHER_S_PER_MB = 2
MAX_MEMORY_BYTES = 4 << 30
MAX_BUSY_WORKERS = 4

_SILENCE_LIMIT_S = 600.0
_POLL_S = 0.02
# A lock of ours would keep a logger from opening its own file.
_ENVIRONMENT = {"HDF5_USE_FILE_LOCKING": "FALSE"}
_ENVIRONMENT |= {"OPENBLAS_NUM_THREADS": "1", "POLARS_MAX_THREADS": "1"}


@dataclass(frozen=True)
class _End:
    """A worker's last answer about a file."""

    failure: Problem | None = None
    is_reusable: bool = True
    has_died: bool = False


class _Worker:
    """A worker process, and the thread that takes its answers."""

    def __init__(self) -> None:
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-c", f"from {__name__} import serve; serve()"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | _ENVIRONMENT | {"PYTHONPATH": os.pathsep.join(sys.path)},
            start_new_session=True,
        )
        self.answers: Queue[Batch | Problem | _End] = Queue(2)
        self._listener = Thread(target=self._listen, name="format worker", daemon=True)
        self._listener.start()

    def ask(self, job: object) -> None:
        assert self.process.stdin
        with suppress(BrokenPipeError):
            self.process.stdin.write(pickle.dumps(job))
            self.process.stdin.flush()

    def answers_left(self, within_s: float) -> _End | None:
        """Discards answers up to the last one, if that comes soon."""
        deadline = time.monotonic() + within_s
        with suppress(Empty):
            while (left_s := deadline - time.monotonic()) > 0:
                if isinstance(answer := self.answers.get(timeout=left_s), _End):
                    return answer
        return None

    def stop(self) -> None:
        self.process.kill()
        deadline = time.monotonic() + 1
        while self._listener.is_alive() and time.monotonic() < deadline:
            self.answers_left(0.002)
        with suppress(BrokenPipeError):
            assert self.process.stdin
            self.process.stdin.close()

    def _listen(self) -> None:
        assert self.process.stdout
        with self.process.stdout as pipe, suppress(EOFError, pickle.UnpicklingError):
            while True:
                self.answers.put(pickle.load(pipe))
        self.answers.put(_End(Problem(_cause_of_death(self.process.wait())), False, True))


_idle: list[_Worker] = []
_working: list[_Worker] = []


def scratch_folder() -> tempfile.TemporaryDirectory[str]:
    """A folder for a file's copy. Raises an `OSError` that is not taken for the file's absence."""
    try:
        return tempfile.TemporaryDirectory(prefix="stationflow-")
    except OSError as error:
        raise OSError(f"it needs a temporary folder, so set TMPDIR: {error.strerror}") from None


def read_isolated(
    read: WholeReader, source: Source, path: Path
) -> Generator[Batch | Problem | None, None, None]:
    """Yields what `read` does, and None every few milliseconds of waiting. Raises `FormatError`.

    The folder of `path` takes the library's temporary files.
    """
    # A worker whose answers wait is not counted, since only this thread could move it on.
    while sum(each.answers.empty() for each in _working) >= MAX_BUSY_WORKERS:
        time.sleep(_POLL_S)
        yield None
    limit_s = STEP_LIMIT_S + FURTHER_S_PER_MB * (path.stat().st_size // 10**6)
    job, end, count = (read, source, path, limit_s), None, 0
    with suppress(IndexError):
        end, count = yield from _run(_idle.pop(), job)
    # An earlier file may have damaged the worker, so only a new one's death is this file's fault.
    if end is None or (end.has_died and not count):
        end, _ = yield from _run(_Worker(), job)
    if end.failure:
        cause, at, settings = end.failure.cause, end.failure.offset, end.failure.settings
        raise FormatError(cause, offset=at, line=end.failure.line, settings=settings)


def _run(worker: _Worker, job: object) -> Generator[Batch | Problem | None, None, tuple[_End, int]]:
    """Yields a job's answers. Returns the last one, and how many came before it."""
    end, count, silent_s = None, 0, 0.0
    _working.append(worker)
    try:
        worker.ask(job)
        while silent_s < _SILENCE_LIMIT_S:
            try:
                answer = worker.answers.get(timeout=_POLL_S)
            except Empty:
                silent_s += _POLL_S
                yield None
                continue
            if isinstance(answer, _End):
                return (end := answer), count
            count, silent_s = count + 1, 0.0
            yield answer
        return _End(Problem(f"its library gave no answer for {_SILENCE_LIMIT_S:g} s")), count
    finally:
        _working.remove(worker)
        end = end or worker.answers_left(5 * _POLL_S)
        if end and end.is_reusable and not _idle:
            _idle.append(worker)
        else:
            worker.stop()


def _cause_of_death(status: int) -> str:
    if status == -signal.SIGPROF:
        return "its library did not finish within the time limit, so it may be damaged"
    how = signal.strsignal(-status) if status < 0 else f"exit status {status}"
    limit = f"the limit of {MAX_MEMORY_BYTES >> 30} GiB of memory"
    return f"its library crashed ({how}), so it is damaged or needs more than {limit}"


@atexit.register
def _stop_all() -> None:
    for worker in (*_idle, *_working):
        worker.stop()


def _forget_all() -> None:
    _idle.clear()
    _working.clear()


os.register_at_fork(after_in_child=_forget_all)


def serve() -> None:
    """The worker's side. It ends when its parent closes the pipe."""
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # Libraries print.
    for kind, most in ((resource.RLIMIT_DATA, MAX_MEMORY_BYTES), (resource.RLIMIT_CORE, 0)):
        with suppress(ValueError):  # The limit is lower already.
            resource.setrlimit(kind, (most, most))
    with suppress(EOFError):
        while True:
            read, source, path, limit_s = pickle.load(sys.stdin.buffer)
            tempfile.tempdir = str(path.parent)
            # With no handler, the timer's signal ends the process even inside a library.
            signal.setitimer(signal.ITIMER_PROF, limit_s)
            for answer in _answers(read, source, path):
                signal.setitimer(signal.ITIMER_PROF, limit_s)
                pickle.dump(answer, answers, protocol=5)
                answers.flush()


def _answers(read: WholeReader, source: Source, path: Path) -> Iterator[Batch | Problem | _End]:
    failure = None
    try:
        yield from read(source, path)
    except FormatError as error:
        failure = error.problem
    except MemoryError:
        failure = Problem(f"needs more than the limit of {MAX_MEMORY_BYTES >> 30} GiB of memory")
    except Exception as error:
        reason = getattr(error, "strerror", None) or f"{type(error).__name__}: {error}"
        failure = Problem(f"is cut short or damaged ({' '.join(reason.split())[:200]})")
    if _is_open(path):
        gc.collect()
    # HDF5 would answer from its cache about a file that it has failed to close.
    yield _End(failure, is_reusable=not _is_open(path))


def _is_open(path: Path) -> bool:
    """Whether this process has the file open, or another in its temporary folder."""
    places = os.path.realpath(path), os.path.realpath(path.parent)
    opened = (os.path.realpath(f"/dev/fd/{number}") for number in os.listdir("/dev/fd"))
    return any(each.startswith(places) for each in opened)
