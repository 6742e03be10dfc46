"""What instruments and clusters add to a point estimate's results."""

from __future__ import annotations

from typing import Any

import pandas as pd

from lgnb_sm import _capabilities as can
from lgnb_sm._typing import ArrayLike, Seed
from lgnb_sm.results.fitted import Fitted
from lgnb_sm.results.hypotheses.statistic import TestResult
from lgnb_sm.results.hypotheses.wild import WildTest

_NEEDS = "needs instruments, as in the formula 'y ~ x | w ~ z'."


class RobustTests(Fitted):
    """The tests of few clusters, and of instruments."""

    def wild_test(
        self, hypothesis: str | ArrayLike, draws: int = 9999, seed: Seed = None
    ) -> WildTest:
        """Test one restriction, such as ``"x = 0"``, by the wild cluster score bootstrap.

        The fit must be clustered. The result has ``statistic``, ``pvalue`` and ``conf_int()``.
        """
        unclustered = [can.UNCLUSTERED] * (can.CLUSTER not in self._features)
        can.require(*self._features, *unclustered, "wild_test()")
        return WildTest(self, hypothesis, draws, seed)

    def _stage(self, name: str) -> tuple[dict[str, Any], list[str], list[str]]:
        """The first stage's figures, its endogenous columns, and its instruments."""
        mean = self.model.sample.parts[0].formula
        if mean is None or mean.instruments is None or "first_stage" not in self._fit.details:
            raise AttributeError(f"{name} {_NEEDS}")
        return self._fit.details["first_stage"], mean.endogenous, mean.instruments.names

    @property
    def first_stage(self) -> pd.DataFrame:
        """The strength of the excluded instruments, for each endogenous regressor.

        ``F`` is robust as the fit is. ``conditional_F`` is Sanderson and Windmeijer's, which allows
        for the other endogenous regressors; below 10, the instruments are weak.
        """
        stage, endogenous, _ = self._stage("first_stage")
        names = ["F", "df", "pvalue", "conditional_F", "partial_r2"]
        return pd.DataFrame(stage["table"], endogenous, names).astype({"df": int})

    @property
    def first_stage_params(self) -> pd.DataFrame:
        """Each excluded instrument's ``estimate`` and robust ``se``, by endogenous regressor."""
        stage, *levels = self._stage("first_stage_params")
        index = pd.MultiIndex.from_product(levels, names=["endogenous", "instrument"])
        return pd.DataFrame(
            {"estimate": stage["params"].ravel(), "se": stage["bse"].ravel()}, index
        )

    @property
    def exogeneity(self) -> TestResult:
        """The Wald test that the controls' coefficients are zero, also after GMM."""
        if (found := self._fit.details.get("exogeneity")) is None:
            raise AttributeError(f"exogeneity {_NEEDS}")
        return TestResult("Wald test of exogeneity", found[0], found[2], df=int(found[1]))

    @property
    def hansen_j(self) -> TestResult:
        """Hansen's test of the spare instruments; after a control function, its score form."""
        if (found := self._fit.details.get("hansen_j")) is None:
            raise AttributeError("hansen_j needs more instruments than endogenous regressors.")
        return TestResult(
            "Hansen's J test of the instruments", found[0], found[2], df=int(found[1])
        )
