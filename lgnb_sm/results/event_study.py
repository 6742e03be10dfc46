"""The coefficients of ``i(t, ref=)`` as an event study: a table, a test and a plot."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from lgnb_sm._numeric import Array, check_level
from lgnb_sm.inputs.formulas import indicators
from lgnb_sm.inputs.formulas.indicators import Indicators
from lgnb_sm.results.fitted import Fitted
from lgnb_sm.results.plots import event_study as plots
from lgnb_sm.results.plots.canvas import AxesLike, Figure

if TYPE_CHECKING:
    from statsmodels.stats.contrast import ContrastResults


def _shown(own: Indicators) -> pd.Index:
    """The levels, without a reference that lies far outside the others: that is a sentinel."""
    levels = pd.Index(own.levels, name=own.time)
    if levels.dtype.kind != "f":
        return levels
    estimated = np.array([level for level in own.levels if level not in own.references])
    reach = max(
        np.ptp(estimated), np.abs(np.subtract.outer(estimated, own.references)).min(initial=np.inf)
    )
    levels = levels[(levels >= estimated[0] - reach) & (levels <= estimated[-1] + reach)]
    return levels.astype(int) if (levels % 1 == 0).all() else levels


def _before(own: Indicators, levels: pd.Index, event: Hashable) -> Array:
    """Which levels precede the event."""
    numeric = levels.dtype.kind in "if"
    if event is None and numeric and levels[0] < 0 <= levels[-1]:
        return np.asarray(levels < 0)
    if event is None:
        last = np.flatnonzero(levels.isin(own.references)).max(initial=-1)
        return np.arange(len(levels)) <= last
    if (at := levels.get_indexer([event])[0]) < 0:
        raise ValueError(
            f"event={event!r} is no level of {own.name}. Give the first treated period."
        )
    return np.arange(len(levels)) < at


class EventStudy(Fitted):
    """The methods of results for a formula with ``i()``."""

    def _indicators(self, term: str | int | None) -> Indicators:
        """The ``i()`` term with this name or position; by default the first."""
        formula = self.model.sample.parts[0].formula
        found = [own for own in (indicators.of(formula) if formula else ()) if own.columns]
        if not found:
            raise ValueError("An event study needs a term such as i(t, ref=-1) in the formula.")
        names = [own.name for own in found]
        if isinstance(term, str):
            exact = [own for own in found if own.name == term]
            found = exact or [own for own in found if term in own.name]
        elif term is not None:
            found = found[term:][:1]
        if not found or (term is not None and found[1:]):
            raise ValueError(f"term={term!r} does not pick one of the terms {names}.")
        return found[0]

    def event_study(
        self, term: str | int | None = None, alpha: float = 0.05, event: Hashable = None
    ) -> pd.DataFrame:
        """Each period's ``estimate``, ``se``, ``lower`` and ``upper``, and if it is ``before``.

        A reference period is zero, with no error. One whose column was dropped is NaN.

        Parameters
        ----------
        term : str or int, optional
            Part of the name of an ``i()`` term, or its position among them. The default is the
            first.
        event : optional
            The first treated period. By default it is 0 where times lie on both sides of zero, and
            otherwise the period after the reference.
        """
        check_level(alpha)
        own = self._indicators(term)
        levels = _shown(own)
        described = np.column_stack([self.params, self.bse, self.conf_int(alpha)])
        table = np.full((len(levels), 4), np.nan)
        table[levels.isin(own.references), 0] = 0
        table[levels.get_indexer(list(own.columns))] = described[list(own.columns.values())]
        frame = pd.DataFrame(table, levels, ["estimate", "se", "lower", "upper"])
        return frame.assign(before=_before(own, levels, event))

    def _leads(self, term: str | int | None, event: Hashable) -> list[int]:
        """The coefficients of the periods before the event, but for any that are held fixed."""
        own = self._indicators(term)
        levels = _shown(own)
        at = [own.columns[t] for t in levels[_before(own, levels, event)] if t in own.columns]
        return [j for j in at if self.bse[j] > 0]

    def pretrend_test(
        self, term: str | int | None = None, event: Hashable = None
    ) -> ContrastResults:
        """The joint Wald test that the coefficients of the periods before the event are zero.

        The arguments are those of ``event_study``.
        """
        if not (leads := self._leads(term, event)):
            raise ValueError(
                f"{self._indicators(term).name} has no coefficient before the event. If the first "
                "treated period is later than that, pass it as event=."
            )
        return self.wald_test(np.eye(self.params.size)[leads], scalar=True)

    def plot_event_study(
        self,
        term: str | int | None = None,
        alpha: float = 0.05,
        event: Hashable = None,
        ax: AxesLike | None = None,
    ) -> Figure:
        """Each period's coefficient and interval, with the p-value of ``pretrend_test``.

        The arguments are those of ``event_study``, and axes to draw on.
        """
        table = self.event_study(term, alpha, event)
        pvalue = float(self.pretrend_test(term, event).pvalue) if self._leads(term, event) else None
        return plots.draw(table, self._indicators(term).name, pvalue, alpha, ax)
