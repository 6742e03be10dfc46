"""The base of every kind of result: how its fit ended, and how it is saved and opened."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

from lgnb_sm._typing import File, Namespace
from lgnb_sm.inputs.formulas import scope
from lgnb_sm.regression.estimates import Fit
from lgnb_sm.regression.factorization import Factorization


class Stored:
    """A subclass gives ``_kept``, ``_forget_rows`` and ``_write``.

    Attributes
    ----------
    method : str
    converged : bool
    notes : list of str
        What the summary warns of.
    """

    #: Computed before the data are removed, and stored in a saved fit.
    _kept: tuple[str, ...]
    #: Opens a saved fit. The module that wraps results supplies it.
    _open: ClassVar[Callable[..., Any]]

    def _ended(self, fit: Fit | Factorization) -> None:
        self.method = fit.method
        self.converged = bool(fit.converged)
        self.notes = fit.notes

    def _statistics(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._kept}

    def _forget_rows(self) -> None:
        """Let go of all that has a value for each row, and change nothing that others share."""
        raise NotImplementedError

    def _write(self, fname: File, statistics: Mapping[str, Any]) -> None:
        raise NotImplementedError

    def remove_data(self) -> None:
        """Forget the rows. The summary, and predictions for new rows, still work.

        Other fits of the same model object keep theirs.
        """
        self._statistics()
        self._forget_rows()

    def save(self, fname: File, remove_data: bool = False) -> None:
        """Write the fit for :func:`lgnb_sm.load`. ``remove_data`` leaves the rows out of it."""
        statistics = self._statistics()
        saved = copy.copy(self)
        if remove_data:
            saved._forget_rows()
        saved._write(fname, statistics)

    @classmethod
    def load(cls, fname: File, namespace: Namespace | None = None) -> Any:
        """The same as :func:`lgnb_sm.load`."""
        return cls._open(fname, scope.capture(namespace, 1))
