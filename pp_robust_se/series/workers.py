"""Hands tasks to workers, each of which gets the prepared net once, and makes up for lost ones."""

from __future__ import annotations

import multiprocessing
import numbers
import os
import pickle
import signal
import tempfile
import threading
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from pathlib import Path
from typing import Any

import cloudpickle

from pp_robust_se.errors import EstimationError

_IDLE = 600  # seconds, after which local workers end
_IN_FLIGHT = 2, 64  # tasks with an executor: at first, and at most
_SILENCE = 10.0  # seconds without an answer, after which the caller joins in

Job = Callable[[Any, Any], Any]
_held = threading.local()  # in a worker: what was shared last, and its name


def job_count(n_jobs: Any) -> int:
    """Check the option ``n_jobs``, and resolve -1."""
    if not isinstance(n_jobs, numbers.Integral) or (int(n_jobs) < 1 and n_jobs != -1):
        raise EstimationError(f"n_jobs must be a count, or -1 for all cores, but is {n_jobs!r}.")
    return (os.cpu_count() or 1) if n_jobs == -1 else int(n_jobs)


class _Unknown:
    """The answer of a worker that has not been sent what is shared."""


class Workers:
    """An executor, or else ``n_jobs - 1`` local processes beside the calling one.

    Local processes are started afresh, never forked, and need no guard in the user's script. They
    are kept for later calls. Their tasks and answers go through temporary files, which are several
    times quicker than pipes.

    Attributes
    ----------
    troubles : list of str
        What went wrong with the workers, for the caller to take.
    """

    def __init__(self, n_jobs: int, executor: futures.Executor | None) -> None:
        self.count, self.troubles = max(n_jobs, 2), list[str]()
        self._own = executor is None
        self._executor = executor
        self._folder: tempfile.TemporaryDirectory[str] | None = None
        self._room = 2 * (n_jobs - 1) if self._own else _IN_FLIGHT[0]
        self._slots = list(range(self._room))  # the free files
        self._running: dict[futures.Future[Any], tuple[int, int]] = {}  # their tasks and files
        self._shared: Any = None
        self._marks: tuple[object, ...] = ()
        self._name, self._payload, self._is_known, self._is_broken = "", b"", False, False

    def __enter__(self) -> Workers:
        return self

    def __exit__(self, *error: object) -> None:
        for future in self._running:
            future.cancel()
        if self._own and isinstance(self._executor, futures.ThreadPoolExecutor):
            self._executor.shutdown(wait=False)
        if self._folder is not None:
            self._folder.cleanup()

    def share(self, shared: Any, *marks: object) -> None:
        """Set what all tasks work on. It is sent again only if its `marks` are other objects."""
        if list(map(id, marks)) != list(map(id, self._marks)):
            self._marks, self._name, self._is_known = marks, uuid.uuid4().hex, False
            self._payload = cloudpickle.dumps(shared) if self._room else b""
        self._shared = shared

    def run(
        self, job: Job, tasks: Sequence[Any], repeatable: bool = True
    ) -> Iterator[tuple[int, Any]]:
        """Yield each task's number and ``job(shared, task)``, as they get done.

        The caller does the tasks that fail, and, if they are `repeatable`, those that are overdue.
        """
        self._running = {future: (-1, slot) for future, (_, slot) in self._running.items()}
        waiting, failed, undone = deque(range(len(tasks))), list[int](), set(range(len(tasks)))
        heard, pace = time.monotonic(), 0.0
        while undone:
            for number, answer in self._answers(job, tasks, failed):
                heard = time.monotonic()
                if number in undone:
                    undone.remove(number)
                    yield number, answer
            # The last task is quicker done here than queued behind others.
            while len(waiting) > self._own and len(self._running) < self._room:
                if not self._submit(job, tasks, waiting[0], not self._is_known):
                    break
                waiting.popleft()
            silent = repeatable and time.monotonic() - heard > 2 * pace + _SILENCE * (not self._own)
            if failed:
                number = failed.pop()
            elif waiting and (self._own or self._is_broken or silent):
                number = waiting.pop()
            elif undone and repeatable and (silent or self._is_broken):
                number = max(undone)
                if not (self._own or self._is_broken):
                    self._complain("no answer")
            else:
                patience = min(0.2, pace / 2 + 0.002) if self._own else 0.2
                futures.wait(self._running, patience * bool(undone), futures.FIRST_COMPLETED)
                continue
            if number in undone:
                began = time.monotonic()
                answer, pace = job(self._shared, tasks[number]), time.monotonic() - began
                undone.remove(number)
                yield number, answer

    def _submit(self, job: Job, tasks: Sequence[Any], number: int, introduce: bool) -> bool:
        if self._is_broken:
            return False
        slot = self._slots.pop() if self._own else -1
        try:
            if self._own:
                call: tuple[Any, ...] = _serve_files, *self._write(slot, job, tasks[number])
            else:
                call = _serve, self._name, self._payload if introduce else None, job, tasks[number]
            self._executor = self._executor or _local_executor(self._room // 2)
            self._running[self._executor.submit(*call)] = number, slot
        except Exception as error:  # executors have errors of their own
            self._is_broken = True
            self._complain(type(error).__name__)
        return not self._is_broken

    def _write(self, slot: int, job: Job, task: Any) -> tuple[Path, Path]:
        self._folder = self._folder or tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
        shared, own = (Path(self._folder.name, str(name)) for name in (self._name, slot))
        if not shared.exists():
            shared.write_bytes(self._payload)
        own.touch()
        _dump((job, task), own)
        return shared, own

    def _answers(
        self, job: Job, tasks: Sequence[Any], failed: list[int]
    ) -> Iterator[tuple[int, Any]]:
        for future in [future for future in self._running if future.done()]:
            number, slot = self._running.pop(future)
            self._slots += [slot] * self._own
            if number < 0:
                continue
            try:
                answer = _load(future.result()) if self._own else future.result()
            except KeyboardInterrupt:
                raise
            except BaseException as error:  # asyncio's CancelledError is no Exception
                failed.append(number)
                self._complain(type(error).__name__)
                continue
            if not isinstance(answer, _Unknown):
                self._is_known = True
                self._room = self._room if self._own else min(self._room + 1, _IN_FLIGHT[1])
                yield number, answer
            elif not self._submit(job, tasks, number, introduce=True):
                failed.append(number)

    def _complain(self, cause: str) -> None:
        self.troubles.append(f"A worker failed ({cause}), so its instants were estimated here.")


def _local_executor(count: int) -> futures.Executor:
    if multiprocessing.current_process().daemon:  # such a process may have no children
        return futures.ThreadPoolExecutor(count)
    import loky

    return loky.get_reusable_executor(count, timeout=_IDLE, initializer=_leave_ctrl_c_to_caller)


def _leave_ctrl_c_to_caller() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _serve(name: str, payload: bytes | None, job: Job, task: Any) -> Any:
    if getattr(_held, "name", None) != name:
        if payload is None:
            return _Unknown()
        _held.shared, _held.name = pickle.loads(payload), name
    return job(_held.shared, task)


def _serve_files(shared: Path, own: Path) -> Path:
    payload = None if getattr(_held, "name", None) == shared.name else shared.read_bytes()
    _dump(_serve(shared.name, payload, *_load(own)), own)
    return own


def _dump(thing: Any, path: Path) -> None:
    with path.open("r+b") as file:  # overwriting is quicker than growing anew
        cloudpickle.dump(thing, file, protocol=5)


def _load(path: Path) -> Any:
    with path.open("rb") as file:
        return pickle.load(file)
