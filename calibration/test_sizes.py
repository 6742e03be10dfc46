"""How often each test rejects a true model at the 5% level: python test_sizes.py [REPLICATES]"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy import stats

import lgnb_sm.formula.api as smf

GROUPS, EACH, TIMES = 50, 6, 200
LOW, HIGH = 0.03, 0.08
CLUSTERED = {"cov_type": "cluster", "cov_kwds": {"groups": "g"}}
RING = np.roll(np.eye(GROUPS), 1, axis=0) + np.roll(np.eye(GROUPS), -1, axis=0)


def panel(rng):
    """Groups with a covariate ``x``, and ``z``, which has no effect and is half a group's."""
    g = np.arange(GROUPS * EACH) // EACH
    x, z = rng.normal(size=(2, g.size))
    return pd.DataFrame({"g": g, "x": x, "z": (z + rng.normal(size=GROUPS)[g]) / 2**0.5})


def with_intercepts(rng):
    data = panel(rng)
    level = rng.normal(0.7, 0.5, GROUPS)[data.g]
    return data.assign(y=rng.poisson(np.exp(level + 0.3 * data.x)))


def checks(res):
    """The p-values of the tests that need no second fit."""
    return {**res.overdispersion_tests()["pvalue"], "`zero_test`": res.zero_test().pvalue}


def terms(large, small):
    """Those of the tests of ``z``, and last whether its profile interval holds zero."""
    found = {"`lr_test` of a term": large.lr_test(small).pvalue}
    if not large.model.k_absorbed:
        at = large.model.param_names.index("z")
        low, high = np.ravel(large.conf_int(cols=[at], method="profile"))
        found["Profile interval"] = float(low < 0 < high)
    return found


def normality(res, rng):
    """A two-sided test that the quantile residuals' mean square is one."""
    residuals = np.asarray(res.resid_quantile(rng))
    below = stats.chi2.cdf(residuals @ residuals, residuals.size)
    return {"Spread of `resid_quantile`": 2 * min(below, 1 - below)}


def random_intercepts(rng):
    data = with_intercepts(rng)
    large, small = (smf.poisson(f"y ~ {x} + (1 | g)", data).fit() for x in ("x + z", "x"))
    moran = {"`moran`": small.moran(RING, area="g", permutations=199).pvalue}
    return terms(large, small) | checks(small) | moran | normality(small, rng)


def process(rng):
    level = [rng.normal(0, 0.5)]
    for step in rng.normal(0, 0.3, TIMES - 1):
        level.append(0.8 * level[-1] + step)
    data = pd.DataFrame({"t": range(TIMES), "y": rng.poisson(np.exp(0.7 + np.array(level)))})
    res = smf.poisson("y ~ ar1(t)", data).fit()
    return checks(res) | normality(res, rng)


def clusters(rng):
    """Each count is Poisson, and a normal copula joins those of a cluster."""
    data = panel(rng)
    normal = (rng.normal(size=len(data)) + rng.normal(size=GROUPS)[data.g]) / 2**0.5
    data["y"] = stats.poisson.ppf(stats.norm.cdf(normal), np.exp(0.7 + 0.3 * data.x))
    large, small, idle, nb2 = (
        kind(formula, data).fit(**CLUSTERED)
        for kind, formula in [
            (smf.poisson, "y ~ x + z"),
            (smf.poisson, "y ~ x"),
            (smf.poisson, "y ~ z"),
            (smf.negativebinomial, "y ~ x"),
        ]
    )
    others = {
        "`llr_pvalue`": idle.llr_pvalue,
        "`score_test`": small.score_test(data[["z"]]).pvalue,
        "`lr_test` against Poisson": nb2.lr_test().pvalue,
        "`moran`": small.moran(RING, area="g", permutations=199).pvalue,
    }
    return terms(large, small) | others | checks(small)


def absorbed(rng):
    data = with_intercepts(rng)
    large, small = (smf.poisson(f"y ~ {x} | g", data) for x in ("x + z", "x"))
    return terms(large.fit(**CLUSTERED), small.fit(**CLUSTERED)) | checks(small.fit())


def sampling_weights(rng):
    data = with_intercepts(rng)
    data["y"] = rng.negative_binomial(2, 2 / (2 + np.exp(0.7 + 0.3 * data.x)))
    data["w"] = rng.uniform(0.2, 3, len(data))
    large, small = (smf.poisson(f"y ~ {x}", data, weights="w").fit() for x in ("x + z", "x"))
    return terms(large, small) | {"`score_test`": small.score_test(data[["z"]]).pvalue}


DESIGNS = {
    "Random intercepts": random_intercepts,
    "`ar1`": process,
    "Clusters": clusters,
    "Absorbed": absorbed,
    "Sampling weights": sampling_weights,
}


def replicate(name, seed):
    """The p-values from one data set of a design."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of groups with no counts
        return DESIGNS[name](np.random.default_rng([list(DESIGNS).index(name), seed]))


def report(runs):
    """The section, from each design's list of replicates. A NaN counts as a rejection."""
    shares = {name: 1 - (pd.DataFrame(found) > 0.05).mean() for name, found in runs.items()}
    table = pd.concat(shares, axis=1)

    def cell(share):
        inside = LOW <= round(share, 6) <= HIGH
        return "" if np.isnan(share) else f"{share:.1%}" if inside else f"**{share:.1%}**"

    rows = [["Test", *table], ["---"] * (1 + table.shape[1])]
    rows.append(["Replicates", *(str(len(found)) for found in runs.values())])
    errors = ((0.05 * 0.95 / len(found)) ** 0.5 for found in runs.values())
    rows.append(["Standard error of a share", *(f"{error:.1%}" for error in errors)])
    rows += [[name, *map(cell, row)] for name, row in table.iterrows()]
    return "\n".join(
        [
            "## The sizes of tests\n",
            f"How often a test rejects a true model at the 5% level, on {GROUPS} groups of {EACH} "
            f"counts, or on {TIMES} times. A share is bold outside {LOW:.0%} to {HIGH:.0%}. The "
            "rows from the likelihood ratio to Pearson are those of `overdispersion_tests`. With "
            "absorbed effects, only the test of a term is clustered.\n",
            *("| " + " | ".join(row) + " |" for row in rows),
        ]
    )


def section(replicates=500):
    return report({name: [replicate(name, j) for j in range(replicates)] for name in DESIGNS})


if __name__ == "__main__":
    print(section(*map(int, sys.argv[1:])))
