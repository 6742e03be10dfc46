"""Few clusters, instruments and robust mixed models: python clusters_and_instruments.py [TIMES]"""

import sys
import warnings

import numpy as np
import pandas as pd

import lgnb_sm.formula.api as smf

SIZES = np.array([10, 12, 15, 20, 24, 30, 38, 48, 60, 75, 95, 120])
SLOPE = 0.3


def few_clusters(rng):
    """Whether each test rejects a true null, for a covariate that is half a cluster's own."""
    g = np.arange(SIZES.size).repeat(SIZES)
    z, x = rng.normal(size=(2, g.size))
    own, level, slope = rng.normal(size=(3, SIZES.size))[:, g]
    x = (x + own) / 2**0.5
    y = rng.poisson(np.exp(0.5 + SLOPE * z + 0.3 * level + 0.1 * slope * x))
    model = smf.poisson("y ~ x + z", pd.DataFrame({"y": y, "x": x, "z": z, "g": g}))
    plain, jackknife = (model.fit(cov_type=t, cov_kwds={"groups": "g"}) for t in ("cluster", "CR3"))
    pvalues = {
        "`cluster`": plain.pvalues["x"],
        "`CR3`": jackknife.pvalues["x"],
        "`wild_test`": plain.wild_test("x = 0", 999, seed=rng).pvalue,
    }
    return {name: not pvalue > 0.05 for name, pvalue in pvalues.items()}


def covers(res, name):
    return bool(abs(res.params[name] - SLOPE) < 1.959964 * res.bse[name])


def instruments(rng, n=1000):
    """``w`` shares the error ``v`` with the count, and a unit's level moves both and ``z``."""
    x, z, q, v, noise = rng.normal(size=(5, n))
    g = np.arange(n) // 5
    level, w = rng.normal(0, 0.4, n // 5)[g], 0.6 * z + 0.3 * q + 0.3 * x + v
    mean = np.exp(0.5 + 0.2 * x + SLOPE * w + 0.4 * v + 0.3 * noise)
    data = pd.DataFrame({"y": rng.poisson(mean), "x": x, "w": w, "z": z, "q": q, "g": g})
    model = smf.poisson("y ~ x | w ~ z + q", data)
    control, gmm = model.fit(), model.fit("gmm")
    panel = data.assign(y=rng.poisson(mean * np.exp(level)), w=w + level, z=z + level)
    within = smf.poisson("y ~ x | g | w ~ z + q", panel)
    within = within.fit(cov_type="cluster", cov_kwds={"groups": "g"})
    fits = {"Control function": control, "GMM": gmm, "Control function, 200 absorbed units": within}
    return {f"{name}: covers": covers(res, "w") for name, res in fits.items()} | {
        f"{name}: Hansen's J rejects": not res.hansen_j.pvalue > 0.05 for name, res in fits.items()
    }


def mixed(rng, groups=60, each=6):
    """The fit leaves out a random slope, and over-dispersion."""
    g = np.arange(groups).repeat(each)
    x, (level, slope) = rng.normal(size=g.size), rng.normal(size=(2, groups))[:, g]
    mean = np.exp(1 + 0.5 * level + (SLOPE + 0.15 * slope) * x) * rng.gamma(4, 1 / 4, g.size)
    model = smf.poisson("y ~ x + (1 | g)", pd.DataFrame({"y": rng.poisson(mean), "x": x, "g": g}))
    fits = {"The model's errors": model.fit(), "`HC1`": model.fit(cov_type="HC1")}
    return {f"{name}: covers": covers(res, "x") for name, res in fits.items()}


def shares(design, times):
    with warnings.catch_warnings(action="ignore"):
        runs = [design(np.random.default_rng([24, seed])) for seed in range(times)]
    rows = [f"| {name} | {share:.1%} |" for name, share in pd.DataFrame(runs).mean().items()]
    return "\n".join([f"| | Share of {times:,} |", "| --- | --- |", *rows])


def section(times=1000):
    return f"""## Few clusters and instruments

How often a true null is rejected at the 5% level, on 12 clusters of {SIZES[0]} to {SIZES[-1]} rows.
Each cluster has its own level and slope, and half of the covariate's variance is between clusters.

{shares(few_clusters, times)}

95% intervals for an endogenous regressor with two instruments, on 1,000 rows, and Hansen's test of
those valid instruments at the 5% level.

{shares(instruments, times // 2)}

95% intervals for a slope in a Poisson model with random intercepts, on 60 groups of 6
over-dispersed counts whose slopes vary.

{shares(mixed, times // 5)}
"""


if __name__ == "__main__":
    print(section(*map(int, sys.argv[1:])))
