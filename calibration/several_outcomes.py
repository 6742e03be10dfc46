"""Simulation-based calibration of the sampler for several outcomes.

Parameters are drawn from the prior and counts from the model. If the sampler is right, the rank
of each true value among its posterior draws is uniform (Talts and others, 2018).
"""

import sys
import warnings

import numpy as np
from scipy import stats

from lgnb_sm import Priors
from lgnb_sm.models.multivariate import MultivariateLGNB
from lgnb_sm.priors import Gamma, Normal

ROWS, KEPT, THIN, BINS = 20, 19, 6, 5
#: The family, the outcomes, the rank, and the prior mean of each coefficient.
CASES = {
    "LGNB, full covariance": ("lgnb", 2, None, 0.5),
    "LGNB, full covariance, large counts": ("lgnb", 2, None, 3.0),
    "LGNB, rank 2": ("lgnb", 4, 2, 1.0),
    "Lognormal-Poisson, full covariance": ("lognormal_poisson", 3, None, 1.0),
}


def ranks(rng, family, outcomes, rank, level):
    """The rank of each true coefficient, variance, alpha, and covariance of a pair."""
    k, has_alpha = rank or outcomes, family == "lgnb"
    design, y = np.c_[np.ones(ROWS), np.linspace(-0.5, 0.5, ROWS)], np.zeros((1, 1))
    while not (y > 0).any(axis=0).all():  # a choice by the counts alone leaves ranks uniform
        coef = rng.normal(level, 0.5, (outcomes, 2))
        loadings = rng.normal(size=(outcomes, k)) / np.sqrt(k * rng.gamma(4, 0.5, (outcomes, 1)))
        covariance, alpha = loadings @ loadings.T, 1 / rng.gamma(4, 1, outcomes)
        effects = rng.normal(size=(ROWS, k)) @ loadings.T - np.diag(covariance) / 2
        gamma = rng.gamma(1 / alpha, alpha, effects.shape) if has_alpha else 1
        y = rng.poisson(np.exp(design @ coef.T + effects) * gamma).astype(float)
        y[:3, 0] = np.nan
    priors = Priors(coef=Normal(level, 0.5), precision=Gamma(4, 2), r=Gamma(4, 1))
    model = MultivariateLGNB(y, design, family, rank, priors)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # one short chain does not meet the rule for convergence
        results = model.fit(seed=rng, chains=1, burn=60, draws=KEPT, thin=THIN, progress=False)
    pairs = np.triu_indices(outcomes)

    def values(coef, covariance, alpha):
        return np.r_[coef.ravel(), covariance[pairs], alpha[: outcomes * has_alpha]]

    points = map(model.point_of, results.draws.to_numpy())
    drawn = np.array([values(point.coef, point.covariance, point.alpha) for point in points])
    return (drawn < values(coef, covariance, alpha)).sum(axis=0)


def section(repeats=50):
    lines = [
        "## Several outcomes",
        "",
        f"{repeats} data sets of {ROWS} rows for each model, three counts missing. The rank of",
        f"each true coefficient, covariance and `alpha` among {KEPT} thinned draws is tested for",
        f"uniformity in {BINS} bins. The p-value is the smallest, times the number of quantities.",
        "",
        "| Model | Quantities | p-value | Above 0.01 |",
        "| --- | --- | --- | --- |",
    ]
    for number, (name, case) in enumerate(CASES.items()):
        rng = np.random.default_rng(number)
        bins = np.array([ranks(rng, *case) for _ in range(repeats)]) * BINS // (KEPT + 1)
        pvalues = stats.chisquare([(bins == b).sum(axis=0) for b in range(BINS)]).pvalue
        p = min(pvalues.min() * pvalues.size, 1)
        lines.append(
            f"| {name} | {pvalues.size} | {p:.2f} | {'met' if p > 0.01 else '**missed**'} |"
        )
    return "\n".join(lines)


if __name__ == "__main__":
    print(section(*map(int, sys.argv[1:])))
