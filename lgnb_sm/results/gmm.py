"""Results of GMM."""

from __future__ import annotations

from typing import Any

import numpy as np

from lgnb_sm._numeric import Array
from lgnb_sm.inputs.rows import Rows
from lgnb_sm.results.frequentist import MLResults
from lgnb_sm.results.prediction.predictive import Predictive


class GMMResults(MLResults):
    """An estimate of the mean, which says nothing else of the counts' distribution."""

    llf = llf_conditional = llnull = p_dic = expected_zeros = np.nan
    _against_poisson = None

    @property
    def _has_probabilities(self) -> bool:
        return False

    @property
    def _mixture(self) -> Predictive:
        self._require("the counts' distribution")
        return self._point

    @property
    def family(self) -> Any:
        self._require("family")

    def _predict(self, rows: Rows, which: str, counts: Array | None) -> Array:
        if which in ("var", "mean-nonzero"):
            self._require("the counts' distribution")
        return super()._predict(rows, which, counts)
