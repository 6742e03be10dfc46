"""Threads over blocks of rows. Results come back in order, so they never depend on the count."""

from __future__ import annotations

import functools
import multiprocessing
import os
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from numbers import Integral
from typing import Any, TypeVar

from lgnb_sm._numeric import blocks, quiet

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

_MOST_THREADS = 8  # that are started unasked: more would only queue for the interpreter
_FEWEST_ITEMS = 4  # that repay threads nobody asked for
_TASKS = 24
_WORTH_THREADS, _WAKE = 0.02, 0.1  # seconds

#: The threads of the present fit, and the fewest items that they are used for.
_POOL: ContextVar[tuple[ThreadPoolExecutor | None, int]] = ContextVar("pool", default=(None, 0))
#: On a pool's threads, set once nobody waits for their answers, as after Ctrl-C.
_ABANDONED: ContextVar[threading.Event | None] = ContextVar("abandoned", default=None)


@functools.cache
def _libraries() -> list[Any]:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas").lib_controllers


def _set(library: Any, count: int) -> None:
    """Newer threadpoolctl obeys only the thread that last set a limit, until that is cleared."""
    release = getattr(library, "clear_controlling_thread", lambda force: None)
    release(force=True)
    library.set_num_threads(count)
    release(force=True)


@functools.cache
def _is_shared(library: Any) -> bool:
    """Whether a limit, now above one, belongs to the process. It may be the thread's own."""
    before, other = library.num_threads, threading.Thread(target=_set, args=(library, 1))
    other.start()
    other.join()
    shared = library.num_threads == 1
    _set(library, before)
    return shared


class _BlasLimit:
    """The first fit in sets a shared limit, and the last one out lifts it."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._found: dict[Any, int] = {}

    @contextmanager
    def one_thread(self) -> Iterator[None]:
        own: dict[Any, int] = {}
        with self._lock:
            for library in _libraries():
                if ((count := library.num_threads) or 1) > 1:
                    (self._found if _is_shared(library) else own)[library] = count
                    _set(library, 1)
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    own, self._found = own | self._found, {}
                for library, count in own.items():
                    if library.num_threads == 1:  # or the user has since chosen another
                        _set(library, count)


_BLAS, _FILTERS = _BlasLimit(), threading.RLock()


@contextmanager
def one_at_a_time() -> Iterator[None]:
    """For work in which pandas, a formula engine or ArviZ calls ``warnings.catch_warnings``.

    That swaps the filters of the whole process, and two threads can leave them swapped.
    """
    with _FILTERS:
        yield


class cached_unlocked(functools.cached_property[_Result]):
    """For long work. Before Python 3.12, ``cached_property`` has one lock for all instances."""

    def __init__(self, function: Callable[[Any], _Result]) -> None:
        super().__init__(function)
        self.lock = nullcontext()


def _cores() -> int:
    """The cores that this process may run on."""
    allowed = getattr(os, "sched_getaffinity", None)
    return len(allowed(0)) if allowed else os.cpu_count() or 1


def automatic() -> int:
    """The threads to use unasked: the cores, unless something else is already sharing them out.

    The workers of joblib, Dask and the standard pools are all child processes or other threads.
    """
    if multiprocessing.parent_process() or threading.current_thread() != threading.main_thread():
        return 1
    limit = os.environ.get("OMP_NUM_THREADS", "")
    return max(min(_cores(), _MOST_THREADS, int(limit) if limit.isdecimal() else _MOST_THREADS), 1)


@contextmanager
def using(n_jobs: int | None) -> Iterator[None]:
    """Run ``mapped`` on this many threads, and BLAS on one: its own only slow small products."""
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or (n_jobs < 1 and n_jobs != -1)):
        raise ValueError(f"n_jobs must be a positive whole number, -1 or None, not {n_jobs!r}.")
    count = automatic() if n_jobs is None else _cores() if n_jobs == -1 else n_jobs
    abandoned = threading.Event()
    pool = ThreadPoolExecutor(count, "", _ABANDONED.set, (abandoned,)) if count > 1 else None
    token = _POOL.set((pool, _FEWEST_ITEMS if n_jobs is None else 2))
    try:
        with _BLAS.one_thread():
            yield
    finally:
        _POOL.reset(token)
        abandoned.set()
        if pool:
            pool.shutdown(cancel_futures=True)


def stop_if_abandoned() -> None:
    """End a long task on a pool's thread, where Ctrl-C does not reach."""
    if (abandoned := _ABANDONED.get()) and abandoned.is_set():
        raise CancelledError


def mapped_if_dear(
    function: Callable[[_Item], _Result], items: Sequence[_Item]
) -> Iterator[_Result]:
    """``mapped``, unless the first item shows that all would be done before threads could gain."""
    stop_if_abandoned()
    begun = time.perf_counter()
    yield function(items[0])
    dear = (time.perf_counter() - begun) * len(items) > _WORTH_THREADS
    yield from (mapped if dear else map)(function, items[1:])


def _gathered(tasks: deque[Future[list[_Result]]]) -> Iterator[_Result]:
    """The tasks' results in order. A wait without a timeout may never notice Ctrl-C."""
    try:
        while tasks:
            if tasks[0].done() or wait([tasks[0]], _WAKE).done:
                yield from tasks.popleft().result()
    finally:
        for task in tasks:
            task.cancel()


def mapped(function: Callable[[_Item], _Result], items: Sequence[_Item]) -> Iterator[_Result]:
    stop_if_abandoned()
    pool, fewest = _POOL.get()
    if pool and len(items) >= fewest:
        # Handing over each of many small items would cost the threads all that they gain.
        runs = [items[span] for span in blocks(len(items), len(items) // _TASKS)]
        work = quiet(lambda run: list(map(function, run)))
        return _gathered(deque(pool.submit(work, run) for run in runs))
    return map(function, items)
