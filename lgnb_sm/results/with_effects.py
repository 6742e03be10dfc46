"""The methods of results that concern random, spatial and absorbed effects."""

from __future__ import annotations

import pandas as pd

from lgnb_sm._numeric import Array, check_level
from lgnb_sm._typing import RowsLike
from lgnb_sm.inputs.effects.absorbed import AbsorbedFactor
from lgnb_sm.regression.estimates import Fit
from lgnb_sm.regression.specification import Specification
from lgnb_sm.results import random_effects
from lgnb_sm.results.event_study import EventStudy
from lgnb_sm.results.plots import effects as effect_plots
from lgnb_sm.results.plots import intensity
from lgnb_sm.results.plots.canvas import AxesLike, Figure


class WithEffects(EventStudy):
    def __init__(self, model: Specification, fit: Fit) -> None:
        super().__init__(model, fit)
        if fit.modes and (cautions := random_effects.cautions(model, fit.modes.theta)):
            self.notes = fit.notes + cautions

    def get_random_effects(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each level's effect: its estimate (``mean``), ``sd`` and interval.

        With several kinds of effect, the index has a first level that says which.
        """
        if not any(e.random and not e.systematic for e in self.model.gaussian):
            raise AttributeError(
                "random_effects needs a term such as (1 | g), spatial= or groups=."
            )
        check_level(alpha)
        return random_effects.table(self.model, self._described_effects(alpha))

    random_effects = property(get_random_effects)

    def _described_effects(self, alpha: float) -> Array:
        raise NotImplementedError

    @property
    def absorbed_effects(self) -> dict[str, pd.Series]:
        """Each absorbed factor's intercepts, and its slopes under a name such as ``"unit[t]"``.

        Every factor after the first has a level at zero. Slopes that another factor can offset, as
        year effects do a common trend, are identified only in their differences.
        """
        if not self.model.k_absorbed or (modes := self._fit.modes) is None:
            raise AttributeError("absorbed_effects needs a formula such as 'y ~ x | firm'.")
        return {
            name: series
            for one in self.model.placed
            if isinstance(one.own, AbsorbedFactor)
            for name, series in one.own.labelled(modes.values[one.values]).items()
        }

    def plot_random_effects(self, alpha: float = 0.05, ax: AxesLike | None = None) -> Figure:
        """A caterpillar plot: each level's effect and interval, in rising order.

        ``ax`` takes axes to draw on, one for each kind of effect.
        """
        return effect_plots.caterpillar(self.model, self.get_random_effects(alpha), alpha, ax)

    def plot_intensity(
        self,
        exog: RowsLike | None = None,
        term: str | None = None,
        alpha: float = 0.05,
        ax: AxesLike | None = None,
    ) -> Figure:
        """The mean count along an ``ar1()`` or ``gp()``, with its band; in two dimensions, a map.

        Covariates and exposure are at their averages, and other effects at zero.

        Parameters
        ----------
        exog : DataFrame, optional
            The times or places to show, which may lie beyond the data.
        term : str, optional
            Which process, as ``random_effects`` names it. The default is the first.
        ax : axes, optional
            Where to draw: one for each series, up to 12, or two for a map.
        """
        check_level(alpha)
        return intensity.intensity(self, exog, term, alpha, ax)
