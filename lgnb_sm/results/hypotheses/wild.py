"""The wild cluster score bootstrap of Kline and Santos (2012) (docs/methods/few-clusters.md)."""

from __future__ import annotations

from functools import cache

import numpy as np
from patsy import DesignInfo, PatsyError
from scipy import optimize

from lgnb_sm._numeric import Array, blocks, check_level, positive_inverse, quiet, rows_for
from lgnb_sm._typing import ArrayLike, Seed
from lgnb_sm.inference.optimize import refits
from lgnb_sm.inference.scores import row_scores
from lgnb_sm.inputs.options import whole_number
from lgnb_sm.results.fitted import Fitted
from lgnb_sm.results.hypotheses import robust
from lgnb_sm.results.hypotheses.statistic import TestResult

_WEBB = np.sqrt([0.5, 1, 1.5]) * [[-1], [1]]
#: With fewer clusters, two signs give too few distinct draws.
_WEBB_BELOW = 13
#: In standard errors, where a limit is looked for.
_REACH = (1, 2, 3, 4, 6, 9, 14, 20, 30, 50)


def _restriction(results: Fitted, hypothesis: str | ArrayLike) -> tuple[Array, float]:
    """The row r, over all the parameters, and the value q of the hypothesis r'b = q."""
    names, p = results.model.param_names, results.model.k_coef
    try:
        parsed = DesignInfo(names).linear_constraint(hypothesis)
    except (PatsyError, ValueError) as error:
        raise ValueError(
            f"The hypothesis cannot be read ({str(error).splitlines()[0]}). Write it as in "
            f"'x = 0' or 'x1 = x2', with names among {names[:p]}."
        ) from None
    row, *others = parsed.coefs
    if others or row[p:].any() or not (row.any() and np.isfinite(parsed.constants).all()):
        raise ValueError(
            "wild_test tests one restriction on the coefficients, such as 'x = 0'. For several, "
            "use wald_test() with cov_type='CR3'."
        )
    return row, float(parsed.constants.item())


class WildTest(TestResult):
    """The score's t ``statistic``, its two-sided ``pvalue``, and ``conf_int()``."""

    def __init__(
        self, results: Fitted, hypothesis: str | ArrayLike, draws: int, seed: Seed
    ) -> None:
        clusters = robust.Units.of(results, True).clusters
        assert clusters is not None
        if len(clusters.codes) > 1:
            raise ValueError(
                "wild_test flips one set of clusters. Call it on get_robustcov_results('cluster', "
                "groups=...) with the way that has the fewest."
            )
        if not results.converged:
            raise ValueError("wild_test needs a fit that has converged. See its notes.")
        model, (row, value) = results.model, _restriction(results, hypothesis)
        self._likelihood = model.likelihood
        self._best = results._maximum
        self._row = row @ model.transform
        self._codes = clusters.codes[0]
        self._draws = whole_number("draws", draws, 19)
        self._seed = np.random.default_rng(seed).integers(2**63)
        self._se = float(np.sqrt(row @ results._fit.covariance @ row))
        webb = clusters.counts[0] < _WEBB_BELOW
        self._weights = _WEBB.ravel() if webb else np.array([-1.0, 1.0])
        if (found := self._at(value)) is None:
            raise ValueError(
                "The fit under the null does not converge, or its information is not positive. "
                "The null may be very far from the estimate: see t_test()."
            )
        super().__init__(
            "Wild cluster score bootstrap" + f" of {hypothesis}" * isinstance(hypothesis, str),
            *found,
            estimate=float(row @ results.params),
            clusters=clusters.counts[0],
            draws=self._draws,
            weights="Webb" if webb else "Rademacher",
        )

    @quiet
    def _at(self, value: float) -> tuple[float, float] | None:
        """t = Σ a_g / √Σ a_g², and the share of draws, with w_g a_g for a_g, that are as large.

        a_g = r'I⁻¹ t_g, for cluster g's total score t_g and the information I under the null.
        """
        likelihood, p = self._likelihood, self._likelihood.k_coef
        null = refits.on_plane(likelihood, self._best, self._row[:p], value)
        if not (null.converged and np.isfinite(null.hessian).all()):
            return None
        free = np.flatnonzero(likelihood.interior(null.x))
        # I⁻¹ r, up to its length: r less its regression on the directions that the null leaves.
        others = np.linalg.svd(self._row[None, free])[2][1:]
        pull = others @ -null.hessian[np.ix_(free, free)]
        lever = self._row[free]
        if len(others):
            lever = lever - others.T @ positive_inverse(pull @ others.T) @ pull @ lever
        totals = row_scores(likelihood, null).totals(self._codes)[:, free] @ lever
        statistic = totals.sum() / np.linalg.norm(totals)
        rng, count = np.random.default_rng(self._seed), 0
        for span in blocks(self._draws, rows_for(totals.size)):
            weights = rng.choice(self._weights, (span.stop - span.start, totals.size))
            drawn = weights @ totals / np.sqrt(weights**2 @ totals**2)
            count += int(np.sum(np.abs(drawn) >= abs(statistic) * (1 - 1e-9)))
        return (statistic, (count + 1) / (self._draws + 1)) if np.isfinite(statistic) else None

    def conf_int(self, alpha: float = 0.05) -> Array:
        """The values about the estimate that the same draws do not reject.

        A limit is infinite if none within 50 standard errors is rejected, and NaN if a fit under
        the null fails first.
        """
        check_level(alpha)
        estimate = vars(self)["estimate"]

        @cache
        def margin(errors: float) -> float:
            found = self._at(estimate + errors * self._se) if errors else (0, 1)
            return np.nan if found is None else found[1] - alpha - 1e-12

        def limit(side: int) -> float:
            inner = 0
            for outer in side * np.array(_REACH):
                if np.isnan(margin(outer)):
                    return np.nan
                if margin(outer) < 0:
                    return float(optimize.brentq(margin, inner, outer, xtol=1e-3))
                inner = outer
            return side * np.inf

        return estimate + self._se * np.array([limit(-1), limit(1)])
