"""Independent tasks on this computer's cores, through joblib's process pool, or on a Dask cluster.

On one computer the calling process is one of the jobs. It works while the others start, so asking for
several cores costs little even when the work turns out to be short.
"""

import atexit
import itertools
import pickle
import queue
import signal
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Future
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, partial
from typing import Any, TypeVar

from aggdesign.core.errors import ComputationError, InputError
from aggdesign.core.progress import notice, silenced
from aggdesign.version import __version__

Item = TypeVar("Item")
Answer = TypeVar("Answer")

SECONDS_BEFORE_HELP = 1.0
SECONDS_TO_CONNECT = 10
IDLE_SECONDS = 30

_in_task: ContextVar[bool] = ContextVar("in_task", default=False)
_pools: dict[int, Any] = {}
_worker = threading.local()


def job_count(jobs: int | None) -> int:
    """How many cores to use. None means all; inside a task it is one, so cores are never oversubscribed."""
    if jobs is not None and jobs < 1:
        raise InputError(f"{jobs} is not a number of cores", "Give 1 or more, or leave it out", place="jobs")
    if jobs == 1 or _in_task.get():
        return 1
    return _cores() if jobs is None else min(jobs, max(_cores(), 2))


def run_tasks(
    function: Callable[[Item], Answer],
    items: Iterable[Item],
    jobs: int | None = None,
    scheduler: str | None = None,
) -> Generator[tuple[int, Answer], None, None]:
    """Yield `(index, function(item))` for every item, in the order they finish.

    Args:
        function: It is pickled once, and each worker keeps its copy from task to task, so it may cache
            costly things on itself. Its answer must depend on the item alone: a task whose worker dies is
            run again.
        items: One for each task.
        jobs: Cores to use. With None, other processes start only once the work has lasted a second.
        scheduler: The address of a Dask scheduler, whose workers then run every task.
    """
    tasks = deque(enumerate(items))
    if scheduler is not None and tasks and not _in_task.get():
        return _on_cluster(function, tasks, scheduler)
    if job_count(jobs) == 1 or len(tasks) < 2:
        return ((index, _run(function, item)) for index, item in tasks)
    return _Team(function, tasks, job_count(jobs) - 1).answers(at_once=jobs is not None)


@cache
def _cores() -> int:
    import joblib

    return joblib.cpu_count()


@cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def _run(function: Callable[[Item], Answer], item: Item) -> Answer:
    """Run one task on one thread, so that its sums are added in the same order everywhere."""
    token = _in_task.set(True)
    try:
        with _thread_pools().limit(limits=1):
            return function(item)
    finally:
        _in_task.reset(token)


def _packed(function: Callable[..., Any]) -> bytes:
    from joblib.externals.loky.backend.reduction import dumps

    return bytes(dumps(function))


def _unpack(packed: bytes) -> None:
    if getattr(_worker, "packed", None) != packed:
        _worker.function = pickle.loads(packed)
        _worker.packed = packed


def _run_packed(version: str, packed: bytes, item: Any) -> Any:
    if version != __version__:
        raise ComputationError(
            f"A worker has aggdesign {__version__}, not {version}. Install the same on all."
        )
    with silenced():
        _unpack(packed)
        return _run(_worker.function, item)


def _pool(helpers: int) -> Any:
    """A pool that is kept between calls. Ctrl-C is left to the calling process."""
    from joblib.externals.loky import ProcessPoolExecutor

    if helpers not in _pools:
        _dismiss()
        libraries = ("OMP", "OPENBLAS", "MKL", "NUMBA")
        _pools[helpers] = ProcessPoolExecutor(
            helpers,
            timeout=IDLE_SECONDS,
            initializer=signal.signal,
            initargs=(signal.SIGINT, signal.SIG_IGN),
            env={f"{library}_NUM_THREADS": "1" for library in libraries},
        )
    return _pools[helpers]


@atexit.register  # A pool that outlives loky's own modules prints a traceback at exit.
def _dismiss() -> None:
    while _pools:
        _pools.popitem()[1].shutdown(wait=True, kill_workers=True)


class _Team:
    """This process and some helper processes, all taking tasks from one queue."""

    def __init__(self, function: Callable[[Any], Any], tasks: deque[tuple[int, Any]], helpers: int) -> None:
        self.function = function
        self.packed = _packed(function)
        self.tasks = tasks
        self.helpers = helpers
        self.finished: queue.SimpleQueue[tuple[tuple[int, Any], Future[Any]]] = queue.SimpleQueue()
        self.sent: set[Future[Any]] = set()
        self.lock = threading.RLock()

    def answers(self, at_once: bool) -> Generator[tuple[int, Any], None, None]:
        """Each task's index and answer, as they finish.

        Helpers start `at_once`, or else when the work has lasted long enough to repay their start.
        """
        task_count = len(self.tasks)
        helpers_are_up = bool(_pools)
        delay = SECONDS_BEFORE_HELP / 10 if helpers_are_up else SECONDS_BEFORE_HELP
        timer = threading.Timer(delay, self._recruit, [False])
        try:
            if at_once:
                self._recruit(True)
            else:
                timer.start()
            for _ in range(task_count):
                yield self._next_answer()
        finally:
            timer.cancel()
            with self.lock:
                self.tasks.clear()
                busy = not all(future.done() for future in self.sent)
            if busy:
                _dismiss()

    def _next_answer(self) -> tuple[int, Any]:
        with self.lock:
            task = self.tasks.popleft() if self.tasks and self.finished.empty() else None
        if task is None:
            task, future = self.finished.get()
            if not isinstance(future.exception(), BrokenExecutor):
                return task[0], future.result()
            if _pools:
                notice("A worker process died. This process takes over its work.")
                _dismiss()
        return task[0], _run(self.function, task[1])

    def _recruit(self, at_once: bool) -> None:
        """Unless `at_once`, a helper gets its first task only when it is up, so nobody waits for it."""
        with self.lock:
            kept_for_this_process = 1 if at_once else 0
            for _ in range(min(self.helpers, len(self.tasks) - kept_for_this_process)):
                self.pool = _pool(self.helpers)
                if at_once:
                    self._hand_out()
                else:
                    self._send(lambda future: self._hand_out(), _unpack, self.packed)

    def _hand_out(self) -> None:
        with self.lock:
            if self.tasks:
                task = self.tasks.popleft()
                if not self._send(
                    partial(self._collect, task), _run_packed, __version__, self.packed, task[1]
                ):
                    self.tasks.appendleft(task)

    def _send(self, then: Callable[[Future[Any]], None], *call: Any) -> bool:
        try:
            future = self.pool.submit(*call)
        except RuntimeError:  # the pool is broken or shut down
            _pools.pop(self.helpers, None)
            return False
        self.sent.add(future)
        future.add_done_callback(self.sent.discard)
        future.add_done_callback(then)
        return True

    def _collect(self, task: tuple[int, Any], future: Future[Any]) -> None:
        self.finished.put((task, future))
        if future.exception() is None:
            self._hand_out()


@contextmanager
def _client(address: str) -> Iterator[Any]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("Dask is not installed", "Install 'aggdesign[dask]'", place="scheduler") from None
    try:
        client = Client(address, timeout=SECONDS_TO_CONNECT, set_as_default=False)
    except (OSError, ValueError) as error:
        cause = f"No Dask scheduler answers at '{address}' ({error})"
        raise InputError(cause, "Give the address that `dask scheduler` printed", place="scheduler") from None
    try:
        yield client
    finally:
        client.close()


def _on_cluster(
    function: Callable[[Any], Any], tasks: deque[tuple[int, Any]], address: str
) -> Generator[tuple[int, Any], None, None]:
    with _client(address) as client:
        from distributed import as_completed

        threads = sum(client.nthreads().values())
        if not threads:
            notice(f"Waiting for a worker to join the scheduler at {address}.")
        # Made by a task, not scattered, so that the scheduler can make it again when a worker dies.
        packed = client.submit(bytes, _packed(function), pure=False)
        running = as_completed(loop=client.loop)
        index_of: dict[object, int] = {}
        waiting = iter(tasks)

        def submit(count: int) -> None:
            for index, item in itertools.islice(waiting, count):
                future = client.submit(partial(_run_packed, __version__, item=item), packed, pure=False)
                index_of[future.key] = index
                running.add(future)

        submit(max(1024, 4 * threads))
        for future in running:
            yield index_of.pop(future.key), _fetched(future)
            submit(1)


def _fetched(future: Any) -> Any:
    from concurrent.futures import CancelledError

    from distributed import KilledWorker

    try:
        return future.result()
    except KilledWorker:
        raise ComputationError("One task killed several Dask workers. Check their memory limit.") from None
    except (CancelledError, OSError) as error:
        raise ComputationError(f"The connection to the Dask cluster was lost ({error}).") from None
    except ImportError as error:
        raise ComputationError(f"A Dask worker lacks a package ({error}). Install the same on all.") from None
