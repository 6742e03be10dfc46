"""Simulation-based calibration of `factorize`'s sampler: python factorization.py [REPLICATES]

Each replicate draws the parameters from their priors and a table from the model, and ranks the
truth among posterior draws. The ranks are uniform if the sampler is right.
"""

import sys

import numpy as np
from scipy import stats

from lgnb_sm.inference.factorization import gibbs, variational
from lgnb_sm.inference.factorization.model import Model
from lgnb_sm.inputs import count_table
from lgnb_sm.priors import Gamma, Normal

ROWS, COLUMNS, RANK = 10, 5, 2
INTERCEPT, R, TAU = Normal(1, 0.5), Gamma(3, 1), Gamma(4, 1)
COLUMN_PRECISION = 1.0  # the default, 1/25, would draw tables of absurd counts
CHAINS, BURN, EACH, THIN, BINS = 11, 80, 9, 12, 10
KEPT = CHAINS * EACH


def quantities(rows, columns, intercept, tau, r, counts, mask):
    """Identified quantities. The first cell is masked, and ``r`` is None for the Poisson."""
    pattern = rows[:, 1:] @ columns[:, 1:].T
    eta = rows[:, :1] + columns[:, 0] + pattern
    mean = np.exp(eta)
    each = (
        stats.poisson.logpmf(counts, mean)
        if r is None
        else stats.nbinom.logpmf(counts, r, r / (r + mean))
    )
    found = [intercept, tau[0], tau[2], eta[0, 0], eta[1, 1], eta[2].mean(), eta[:, 2].mean()]
    found += [*np.linalg.svd(pattern, compute_uv=False)[:RANK], each[~mask].sum()]
    return found if r is None else [*found, r[0], r[1]]


def ranks(dispersed, seed):
    rng, counts = np.random.default_rng([dispersed, seed]), np.zeros(1)
    mask = np.eye(ROWS, COLUMNS, dtype=bool) & (np.arange(COLUMNS) % 3 == 0)
    while not (counts * ~mask).any():  # a condition on the data alone keeps the ranks uniform
        tau, r = rng.gamma(TAU.shape, 1 / TAU.rate, 3), rng.gamma(R.shape, 1 / R.rate, COLUMNS)
        tau[1] = COLUMN_PRECISION
        intercept, sd = rng.normal(INTERCEPT.mean, INTERCEPT.sd), tau**-0.5
        rows = rng.normal(0, [sd[0], *[1] * RANK], (ROWS, RANK + 1))
        columns = rng.normal([intercept, *[0] * RANK], sd[[1, *[2] * RANK]], (COLUMNS, RANK + 1))
        mean = np.exp(rows[:, :1] + columns[:, 0] + rows[:, 1:] @ columns[:, 1:].T)
        counts = rng.negative_binomial(r, r / (r + mean)) if dispersed else rng.poisson(mean)
    truth = quantities(rows, columns, intercept, tau, r if dispersed else None, counts, mask)

    table = count_table.read(counts, mask).table
    model = Model(
        RANK, R if dispersed else None, TAU, INTERCEPT.mean, INTERCEPT.sd**-2, COLUMN_PRECISION
    )
    start = variational.fit(rng, table, model, 5, 1e-3, int).state
    sampler = gibbs.FactorSampler(rng, table, model, start, CHAINS)
    with np.errstate(all="ignore"):
        sampler.warm_up(rng, BURN, int)
        trace = sampler.advance(rng, EACH * THIN).thinned(THIN)
    draws = []
    for params, logs in zip(*(part.reshape(KEPT, -1) for part in trace[:2]), strict=True):
        scales = np.exp(logs[-3:]), np.exp(-logs[:-3]) if dispersed else None
        draws.append(quantities(*sampler.sides(params), params[-1], *scales, counts, mask))
    return (np.array(draws) < truth).sum(axis=0)


def section(replicates=600):
    lines, tests = [], 0
    for family, dispersed in ("lgnb", True), ("lognormal_poisson", False):
        found = np.array([ranks(dispersed, seed) for seed in range(replicates)])
        bins = found.T * BINS // (KEPT + 1)
        p = [stats.chisquare(np.bincount(own, minlength=BINS)).pvalue for own in bins]
        half, most = (((found >= k) & (found <= KEPT - k)).mean() for k in (25, 5))
        tests += len(p)
        lines.append(f"| `{family}` | {half:.1%} | {most:.1%} | {min(p):.3f} |")
    return "\n".join(
        [
            "## Factorization\n",
            f"Tables of {ROWS} rows and {COLUMNS} columns at rank {RANK}, two cells masked, and "
            f"{replicates} replicates for each line. The priors are {INTERCEPT} for the intercept, "
            f"{R} for each `r` and {TAU} for each precision. Column effects have sd 1. "
            "The quantities are the intercept, the "
            "precisions, two `r`, a masked and a fitted cell's log-mean, a row's and a column's "
            "average, the singular values and the log-likelihood. Each true value is ranked among "
            f"{KEPT} draws, and a chi-squared test on {BINS} bins checks that the ranks are "
            f"uniform. With {tests} tests, a p-value below {0.05 / tests:.4f} is evidence of a "
            "fault.\n",
            "| Family | In the 50% interval | In the 90% interval | Smallest p-value |",
            "| --- | --- | --- | --- |",
            *lines,
        ]
    )


if __name__ == "__main__":
    print(section(*map(int, sys.argv[1:])))
