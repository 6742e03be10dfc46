"""What every fit that is a set of draws can say of them."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from lgnb_sm._numeric import Array, quiet
from lgnb_sm._threads import one_at_a_time
from lgnb_sm.inference.mcmc import chains
from lgnb_sm.regression.estimates import Fit


class Drawn:
    """A mixin for results, which have a ``_fit`` and a ``model``."""

    _fit: Fit
    model: Any  # statsmodels' attribute, which each kind of result narrows

    @property
    def _chains(self) -> Array:
        if self._fit.draws is None:
            raise AttributeError("That needs a posterior fit: use fit(method='gibbs').")
        return self._fit.draws

    @property
    def _flat(self) -> Array:
        return self._chains.reshape(-1, self._chains.shape[-1])

    @property
    def draws(self) -> pd.DataFrame:
        """The draws, indexed by chain and draw. After a variational fit they come from q."""
        ranges = list(map(range, self._chains.shape[:2]))
        index = pd.MultiIndex.from_product(ranges, names=["chain", "draw"])
        return pd.DataFrame(self._flat, index, self.model.param_names, copy=True)

    @cached_property
    def _diagnostics(self) -> tuple[Array, Array]:
        known = self._fit.details
        return (known["rhat"], known["ess"]) if "ess" in known else chains.diagnose(self._chains)

    @property
    def rhat(self) -> Array:
        """Rank-normalised split R-hat. It says nothing of how good a variational fit is."""
        return self._diagnostics[0]

    @property
    def ess(self) -> Array:
        """The bulk effective sample size."""
        return self._diagnostics[1]

    @cached_property
    @quiet
    @one_at_a_time()
    def mcse(self) -> Array:
        """The Monte Carlo standard error of each posterior mean."""
        from arviz_stats.base import array_stats

        scale = self._flat.std(axis=0)
        scale[~(scale > 0)] = 1
        return scale * array_stats.mcse(np.moveaxis(self._chains / scale, -1, 0), method="mean")
