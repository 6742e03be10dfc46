"""Values that stay with the workers, one for each partition. Dask is imported on first use."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import pandas as pd

from lgnb_sm._numeric import added, quiet
from lgnb_sm._typing import DaskFrame

if TYPE_CHECKING:
    from dask.delayed import Delayed

_T = TypeVar("_T")
_U = TypeVar("_U")
_FAN_IN = 16
_KEPT_SHARE = 0.3  # of the workers' memory


def unavailable(subject: str, remedy: str = "") -> ValueError:
    """The error for something that needs the rows in memory."""
    remedy = remedy or "If the rows fit in memory, fit to data.compute()."
    return ValueError(f"{subject} is not available with a Dask DataFrame. {remedy}")


class _Held:
    """A result, with the size that Dask needs to know when to spill it."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __sizeof__(self) -> int:
        return int(getattr(self.value, "nbytes", 0))


@quiet
def _apply(function: Callable[..., object], *given: object) -> _Held:
    values = [item.value if isinstance(item, _Held) else item for item in given]
    return _Held(function(*values))


def _unless_empty(function: Callable[..., _U], value: object, *others: object) -> _U | None:
    return None if value is None else function(value, *others)


def _fold(combine: Callable[[_T, _T], _T], *values: _T | None) -> _T | None:
    present = [value for value in values if value is not None]
    return reduce(combine, present) if present else None


def _task(function: Callable[..., object], name: str) -> Callable[..., Delayed]:
    """A Dask task that calls a function on the values of other tasks."""
    import dask

    task = partial(_apply, function)
    task.__name__ = f"lgnb_{name}"  # type: ignore[attr-defined]
    return dask.delayed(task, pure=False, traverse=False)


def _own_memory() -> float:
    """The bytes that this process may still take, of the machine's and of its container's.

    distributed reads the limits of cgroups v1 and v2. Without it no room is assumed.
    """
    try:
        import psutil
        from distributed.system import memory_limit
    except ImportError:
        return 0
    left = memory_limit() - psutil.Process().memory_info().rss
    return min(psutil.virtual_memory().available, left)


def _memory() -> float:
    """The bytes that the active scheduler's workers have."""
    from dask.base import get_scheduler

    client: Any = getattr(get_scheduler(), "__self__", None)
    if not hasattr(client, "scheduler_info"):
        return _own_memory()
    workers = client.scheduler_info(n_workers=-1)["workers"].values()
    return sum(worker["memory_limit"] or _own_memory() / len(workers) for worker in workers)


class Parts(Generic[_T]):
    """A lazy value for each partition. One without rows is None, and every step skips it.

    Each is a task that Dask can run again, so a lost worker loses nothing.
    """

    def __init__(self, tasks: Sequence[Delayed]) -> None:
        self.tasks = list(tasks)

    def map(self, function: Callable[..., _U | None], *others: Sequence[object]) -> Parts[_U]:
        """``others`` hold further arguments, one for each partition."""
        task = _task(partial(_unless_empty, function), "map")
        return Parts([task(*given) for given in zip(self.tasks, *others, strict=True)])

    def folded(self, combine: Callable[..., _T] = added) -> Parts[_T]:
        """All as one, in a tree whose order does not depend on the workers."""
        tasks, task = self.tasks, _task(partial(_fold, combine), "fold")
        while len(tasks) > 1:
            tasks = [task(*tasks[j : j + _FAN_IN]) for j in range(0, len(tasks), _FAN_IN)]
        return Parts(tasks)

    def fetch(self) -> _T:
        """Bring a lone value to the client. Nothing else does."""
        (task,) = self.tasks
        return task.compute().value

    def total(self, function: Callable[..., _U | None], combine: Callable[..., _U] = added) -> _U:
        """One pass over the partitions."""
        return self.map(function).folded(combine).fetch()

    def kept(self, nbytes: float) -> Parts[_T]:
        """The same values, held by the workers if there is room; otherwise made for each pass."""
        import dask

        return Parts(dask.persist(*self.tasks)) if nbytes < _KEPT_SHARE * _memory() else self

    def as_frame(self, meta: pd.DataFrame | pd.Series) -> DaskFrame:
        """Values that are pandas objects like ``meta``, as one Dask collection."""
        import dask
        import dask.dataframe

        task = dask.delayed(partial(_or_empty, meta), pure=False)
        return dask.dataframe.from_delayed(list(map(task, self.tasks)), meta, verify_meta=False)


def _or_empty(meta: pd.DataFrame | pd.Series, held: _Held) -> object:
    return meta if held.value is None else held.value
