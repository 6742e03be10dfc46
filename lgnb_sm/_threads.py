"""Threads over blocks of rows. Results come back in order, so they never depend on the count."""

from __future__ import annotations

import functools
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral
from typing import Any, TypeVar

from lgnb_sm._numeric import quiet

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

_POOL: ContextVar[ThreadPoolExecutor | None] = ContextVar("pool", default=None)


@functools.cache
def _libraries() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def using(n_jobs: int) -> Iterator[None]:
    """Run ``mapped`` on this many threads, and BLAS on one: its own only slow small products."""
    if not isinstance(n_jobs, Integral) or (n_jobs < 1 and n_jobs != -1):
        raise ValueError(f"n_jobs must be a positive whole number or -1, not {n_jobs!r}.")
    count = (os.cpu_count() or 1) if n_jobs == -1 else n_jobs
    pool = ThreadPoolExecutor(count) if count > 1 else None
    token = _POOL.set(pool)
    try:
        with _libraries().limit(limits=1, user_api="blas"):
            yield
    finally:
        _POOL.reset(token)
        if pool:
            pool.shutdown(cancel_futures=True)


def mapped(function: Callable[[_Item], _Result], items: Sequence[_Item]) -> Iterator[_Result]:
    pool = _POOL.get()
    return pool.map(quiet(function), items) if pool and len(items) > 1 else map(function, items)
