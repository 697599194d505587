"""Runs a format's library in a worker process, where a crash or a hang costs only one file.

A worker reads one file after another. It gets a request as a pickle on its standard input, and
answers with a pickle for each batch or problem. For each file, a thread takes those answers.
"""

import atexit
import fcntl
import gc
import os
import pickle
import resource
import signal
import subprocess
import sys
import tempfile
from collections.abc import Generator, Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from pathlib import Path
from queue import Empty, Full, Queue
from threading import Semaphore, Thread

from stationflow.core.batch import Batch
from stationflow.ingest.formats.common.interface import FormatError, Problem, Source, WholeReader

STEP_LIMIT_S = 10.0
"""The processor time that a library may take from one batch to the next, on a small file."""
FURTHER_S_PER_MB = 2
MAX_MEMORY_BYTES = 4 << 30
MAX_BUSY_WORKERS = 4

_IDLE_WORKERS = 2
_SILENCE_LIMIT_S = 600.0
_POLL_S = 0.02
_GROUP_CELLS = 400_000
_PIPE_BYTES = 1 << 20
# A lock of ours would keep a logger from opening its own file.
_ENVIRONMENT = {"HDF5_USE_FILE_LOCKING": "FALSE"}
_ENVIRONMENT |= {"OPENBLAS_NUM_THREADS": "1", "POLARS_MAX_THREADS": "1"}


@dataclass(frozen=True)
class _End:
    """The last answer about a file."""

    failure: Problem | None = None
    is_reusable: bool = False
    has_crashed: bool = False


_Answer = Batch | Problem | _End
_Worker = subprocess.Popen[bytes]

_workers: set[_Worker] = set()
_idle: list[_Worker] = []
_turns = Semaphore(MAX_BUSY_WORKERS)


@dataclass
class _Job:
    """One file's way through a worker."""

    request: bytes
    groups: Queue[list[_Answer]] = field(default_factory=lambda: Queue(2))
    worker: _Worker | None = None
    is_wanted: bool = True

    def run(self) -> None:
        """Queues the answers in groups, so that a small file never keeps a worker waiting."""
        group, cells = list[_Answer](), 0
        with ExitStack() as turn:
            turn.enter_context(_turns)
            for answer in self._answers() if self.is_wanted else ():
                group.append(answer)
                cells += answer.cells if isinstance(answer, Batch) else 0
                if cells >= _GROUP_CELLS or isinstance(answer, _End):
                    turn.close()  # The caller may read another file before it takes these.
                    self._put(group)
                    group, cells = [], 0

    def _put(self, group: list[_Answer]) -> None:
        while self.is_wanted:
            with suppress(Full):
                return self.groups.put(group, timeout=_POLL_S)
        return None

    def _answers(self) -> Iterator[_Answer]:
        end = None
        with suppress(IndexError):
            end = yield from self._ask(_idle.pop())
        # An earlier file may have damaged a worker, so only a new one's crash is this file's fault.
        if end is None or (end.has_crashed and self.is_wanted):
            try:
                end = yield from self._ask(_start())
            except OSError as error:
                end = _End(Problem(f"no worker process can be started: {error.strerror}"))
        yield end

    def _ask(self, worker: _Worker) -> Generator[_Answer, None, _End]:
        assert worker.stdin
        assert worker.stdout
        self.worker, is_first = worker, True
        try:
            worker.stdin.write(self.request)
            worker.stdin.flush()
            while not isinstance(answer := pickle.load(worker.stdout), _End):
                is_first = False
                yield answer
        except Exception:  # A worker that dies may leave any part of a pickle.
            worker.kill()
            status = worker.wait()
            answer = _End(_death(status), has_crashed=is_first and status != -signal.SIGPROF)
        self.worker = None
        if answer.is_reusable and len(_idle) < _IDLE_WORKERS:
            _idle.append(worker)
        else:
            _stop(worker)
        return answer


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
    limit_s = STEP_LIMIT_S + FURTHER_S_PER_MB * (path.stat().st_size // 10**6)
    try:
        job, silent_s = _Job(pickle.dumps((read, source, path, limit_s))), 0.0
    except (pickle.PicklingError, AttributeError) as error:
        raise FormatError(f"its format's `read_whole` is no module's function: {error}") from None
    (thread := Thread(target=job.run, name="format worker", daemon=True)).start()
    try:
        while silent_s < _SILENCE_LIMIT_S + limit_s:
            try:
                group, silent_s = job.groups.get(timeout=_POLL_S), 0.0
            except Empty:
                silent_s += _POLL_S * bool(job.worker)
                yield None
                continue
            yield from (each for each in group if not isinstance(each, _End))
            if isinstance(end := group[-1], _End):
                if why := end.failure:
                    raise FormatError(
                        why.cause, offset=why.offset, line=why.line, settings=why.settings
                    )
                return
        raise FormatError(f"its library gave no answer for {silent_s:.0f} s")
    finally:
        job.is_wanted = False
        thread.join(2 * _POLL_S)
        if worker := job.worker:
            worker.kill()


def _start() -> _Worker:
    worker = subprocess.Popen(
        [sys.executable, "-P", "-c", f"from {__name__} import serve; serve()"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env=os.environ | _ENVIRONMENT | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
        start_new_session=True,
    )
    _workers.add(worker)
    assert worker.stdout
    with suppress(OSError, AttributeError):  # A larger pipe is only faster.
        fcntl.fcntl(worker.stdout, fcntl.F_SETPIPE_SZ, _PIPE_BYTES)
    return worker


def _stop(worker: _Worker) -> None:
    _workers.discard(worker)
    with suppress(BrokenPipeError), worker:
        worker.kill()


def _death(status: int) -> Problem:
    if status == -signal.SIGPROF:
        return Problem("its library did not finish within the time limit, so it may be damaged")
    how = signal.strsignal(-status) if status < 0 else f"exit status {status}"
    limit = f"the limit of {MAX_MEMORY_BYTES >> 30} GiB of memory"
    return Problem(f"its library crashed ({how}), so it is damaged or needs more than {limit}")


@atexit.register
def _stop_all() -> None:
    while _idle:
        _stop(_idle.pop())
    for worker in [*_workers]:
        worker.kill()


os.register_at_fork(after_in_child=_workers.clear)
os.register_at_fork(after_in_child=_idle.clear)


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
            for answer in _read(read, source, path):
                signal.setitimer(signal.ITIMER_PROF, limit_s)
                pickle.dump(answer, answers, protocol=5)
                answers.flush()


def _read(read: WholeReader, source: Source, path: Path) -> Iterator[_Answer]:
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
