"""The size and power of check(): python residual_checks.py [REPLICATES]"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy import signal, stats

import lgnb_sm.formula.api as smf

ROWS, EACH, NSIM = 300, 6, 199
MOST_SIZE, LEAST_POWER = 0.08, 0.8


def rows(rng):
    """A covariate, groups and times, and ``mu``, a mean near 4."""
    x, t = rng.normal(size=ROWS), np.arange(ROWS)
    return pd.DataFrame({"x": x, "t": t, "g": t // EACH, "mu": np.exp(1.35 + 0.3 * x)})


def nb2(rng, mu):
    return rng.negative_binomial(2, 2 / (2 + mu))


def inflated(rng, mu):
    return rng.poisson(mu) * (rng.random(ROWS) > 0.2)


def by_group(rng, d):
    return d.mu * np.exp(rng.normal(0, 0.5, ROWS // EACH))[d.g]


def over_time(rng, d):
    steps = rng.normal(0, 0.3, ROWS) / np.r_[0.6, np.ones(ROWS - 1)]
    return d.mu * np.exp(signal.lfilter([1], [1, -0.8], steps))


def copula(rng, d):
    """Each count is Poisson, and a normal copula joins those of a group."""
    normal = (rng.normal(size=ROWS) + rng.normal(size=ROWS // EACH)[d.g]) / 2**0.5
    return stats.poisson.ppf(stats.norm.cdf(normal), d.mu)


def design(counts, model, formula, **options):
    """A function from a generator to a fit."""

    def fit(rng):
        data = rows(rng)
        return model(formula, data.assign(y=counts(rng, data))).fit(**options)

    return fit


def poisson(rng, d):
    return rng.poisson(d.mu)


def grouped(rng, d):
    return rng.poisson(by_group(rng, d))


def grouped_nb2(rng, d):
    return nb2(rng, by_group(rng, d))


TRUE = {
    "Poisson": design(poisson, smf.poisson, "y ~ x"),
    "NB2": design(lambda rng, d: nb2(rng, d.mu), smf.negativebinomial, "y ~ x"),
    "Zero-inflated": design(lambda rng, d: inflated(rng, d.mu), smf.zero_inflated, "y ~ x | 1"),
    "Poisson, `(1 \\| g)`": design(grouped, smf.poisson, "y ~ x + (1 | g)", quadrature=1),
    "NB2, `(1 \\| g)`": design(grouped_nb2, smf.negativebinomial, "y ~ x + (1 | g)", quadrature=1),
    "Poisson, `ar1(t)`": design(
        lambda rng, d: rng.poisson(over_time(rng, d)), smf.poisson, "y ~ x + ar1(t)"
    ),
    "Poisson, absorbed": design(grouped, smf.poisson, "y ~ x | g"),
    "NB2, `C(g)`": design(grouped_nb2, smf.negativebinomial, "y ~ x + C(g)"),
    "Poisson, clustered": design(
        copula, smf.poisson, "y ~ x", cov_type="cluster", cov_kwds={"groups": "g"}
    ),
}
FALSE = {
    "Poisson for NB2, `alpha` = 0.5": design(lambda rng, d: nb2(rng, d.mu), smf.poisson, "y ~ x"),
    "Poisson for a fifth of extra zeros": design(
        lambda rng, d: inflated(rng, d.mu), smf.poisson, "y ~ x"
    ),
}


def rejected(name, replicates):
    """The share of data sets on which each test rejects at 5%."""
    fits, found = TRUE | FALSE, []
    for j in range(replicates):
        rng = np.random.default_rng([list(fits).index(name), j])
        with warnings.catch_warnings(action="ignore"):  # of groups with no counts
            found.append(fits[name](rng).check(rng, nsim=NSIM).summary_frame()["pvalue"])
    return 1 - (pd.DataFrame(found) > 0.05).mean()


def section(replicates=200):
    lines = ["| Fit | Uniformity | Dispersion | Zeros | Outliers |", "|---|---|---|---|---|"]
    for name in TRUE | FALSE:
        shares = rejected(name, replicates)
        missed = shares > MOST_SIZE if name in TRUE else shares < LEAST_POWER
        cells = (f"**{s:.1%}**" if m else f"{s:.1%}" for s, m in zip(shares, missed, strict=True))
        lines.append(f"| {name} | {' | '.join(cells)} |")
    head = (
        "## Simulated residuals\n\n"
        f"How often each test of `check(nsim={NSIM})` rejects at the 5% level, in {replicates} "
        f"data sets of {ROWS} rows with a mean near 4, in groups of {EACH}. The last two fits are "
        f"wrong. A share is bold above {MOST_SIZE:.0%} for a right fit, or below "
        f"{LEAST_POWER:.0%} for a wrong one. At 5%, its standard error is "
        f"{(0.05 * 0.95 / replicates) ** 0.5:.1%}.\n"
    )
    return "\n".join([head, *lines])


if __name__ == "__main__":
    print(section(*map(int, sys.argv[1:])))
