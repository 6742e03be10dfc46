"""ar1() and gp(): simulation-based calibration, and the coverage of forecasts and kriging.

Run it with `python calibration/processes.py [replications]`.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy import stats
from scipy.spatial.distance import cdist

import lgnb_sm.formula.api as smf
from lgnb_sm.priors import Gamma, Normal, Priors

PRIORS = Priors(coef=Normal(0.7, 0.4), r=Gamma(6, 1), precision=Gamma(6, 0.6), tau=Gamma(4, 2))
#: The formula function, its method, the term, and the number of rows.
SAMPLED = [
    ("poisson", "mh", "ar1(t)", 30),
    ("negativebinomial", "gibbs", "gp(east, north)", 20),
    ("lgnb", "gibbs", "ar1(t)", 30),
]
KEPT, BINS = 99, 10


def _table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _layout(rng, size):
    """Times with gaps, and places on the unit square."""
    east, north, x = *rng.random((2, size)), rng.standard_normal(size)
    t = np.cumsum(np.append([1, 1], rng.choice([1, 1, 1, 2, 3], size - 2)))
    return pd.DataFrame({"t": t, "east": east, "north": north, "x": x})


def _process(rng, data, term, sd, shape):
    """Drawn from the covariance matrix, which the package never forms for a series."""
    if term.startswith("ar1"):
        correlation = shape ** np.abs(np.subtract.outer(data.t.to_numpy(), data.t.to_numpy()))
    else:
        correlation = np.exp(-cdist(data[["east", "north"]], data[["east", "north"]]) / shape)
    return sd * np.linalg.cholesky(correlation) @ rng.standard_normal(len(data))


def _prior_range(rng, data):
    points = data[["east", "north"]].to_numpy()
    extent = 2 * np.linalg.norm(points - points.mean(axis=0), axis=1).max()
    spacing = min(np.median(np.sort(cdist(points, points))[:, 1]), extent / 10)
    return rng.lognormal(np.log(spacing * extent) / 2, np.log(extent / spacing) / 4)


def ranks(family, method, term, size, seed):
    """Where the truth falls among the draws, for a data set drawn from the prior."""
    rng = np.random.default_rng([15, seed])
    data, coef, sd = _layout(rng, size), rng.normal(0.7, 0.4, 2), rng.gamma(4, 1 / 2) ** -0.5
    shape = rng.uniform(-1, 1) if term.startswith("ar1") else _prior_range(rng, data)
    rate = np.exp(coef[0] + coef[1] * data.x + _process(rng, data, term, sd, shape))
    dispersion = []
    if family == "lgnb":
        dispersion.append(sigma2 := 1 / rng.gamma(6, 1 / 0.6))
        rate *= rng.lognormal(-sigma2 / 2, sigma2**0.5, size)
    if family != "poisson":
        dispersion.append(alpha := 1 / rng.gamma(6, 1))
        rate *= rng.gamma(1 / alpha, alpha, size)
    model = getattr(smf, family)(f"y ~ x + {term}", data.assign(y=rng.poisson(rate)), priors=PRIORS)
    draws = model.fit(method, seed=seed, chains=2, draws=400, progress=False).draws
    thinned = draws.iloc[np.arange(KEPT) * len(draws) // KEPT]
    return (thinned < [*coef, *dispersion, sd, shape]).sum()


def calibration(replications):
    rows = []
    for case in SAMPLED:
        found = pd.DataFrame([ranks(*case, seed) for seed in range(replications)])
        pvalues = {
            name: stats.chisquare(np.bincount(own * BINS // (KEPT + 1), minlength=BINS)).pvalue
            for name, own in found.items()
        }
        listed = ", ".join(f"{name.split('(')[0]} {p:.3f}" for name, p in pvalues.items())
        passed = min(pvalues.values()) > 0.01 / len(pvalues)
        rows.append([case[0], case[1], f"`{case[2]}`", listed, "yes" if passed else "**no**"])
    return _table(["Model", "Method", "Term", "p-values", "Passes"], rows)


def covered(term, method, seed, size=150):
    """Whether the intervals hold the true mean and a new count: seen, near, and far away."""
    rng = np.random.default_rng([16, seed])
    data, count = _layout(rng, size + 20), 10
    data.loc[size:, "t"] = data.t[size - 1] + np.r_[1:11, 50:150:10]
    data.loc[size + count :, "east"] += 2
    mean = np.exp(
        1.5 + 0.3 * data.x + _process(rng, data, term, 0.7, 0.8 if "ar1" in term else 0.2)
    )
    options = (
        {} if method == "mle" else {"seed": seed, "chains": 2, "draws": 300, "progress": False}
    )
    fit = smf.poisson(f"y ~ x + {term}", data.assign(y=rng.poisson(mean))[:size]).fit(
        method, **options
    )
    table, mean = fit.get_prediction(data[-3 * count :]).summary_frame(), mean[-3 * count :]
    new = rng.poisson(mean)
    hits = [
        (table.mean_ci_lower <= mean) & (mean <= table.mean_ci_upper),
        (table.obs_ci_lower <= new) & (new <= table.obs_ci_upper),
    ]
    return np.reshape(hits, (6, count)).mean(axis=1)


def coverage(replications):
    rows = []
    for term in ("ar1(t)", "gp(east, north)"):
        for method, count, size in (("mle", replications, 150), ("mh", replications // 4, 60)):
            found = np.array([covered(term, method, seed, size) for seed in range(count)])
            errors = found.std(axis=0, ddof=1) / np.sqrt(count)
            cells = [f"{x:.1%} ± {e:.1%}" for x, e in zip(found.mean(axis=0), errors, strict=True)]
            rows.append([f"`{term}`", method, str(size), str(count), *cells])
    cases = [f"{what}, {where}" for what in ("Mean", "Count") for where in ("seen", "near", "far")]
    return _table(["Term", "Method", "Rows", "Data sets", *cases], rows)


def section(replications=50):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # short chains are reported as not converged
        return f"""## Processes in time and space

Each of {replications} data sets is drawn from the prior. If the sampler is right, the true value's
rank among {KEPT} draws is uniform. A model passes if no chi-square p-value, over {BINS} bins, is
below 0.01 divided by their number.

{calibration(replications)}

Coverage of `get_prediction`'s 95% intervals for Poisson counts, with its standard error. "Near" is
the next ten steps, or new places among the old; "far" is beyond the process's memory. Intervals
for a count include their ends, so they cover more than 95%.

{coverage(replications)}
"""


if __name__ == "__main__":
    print(section(*map(int, sys.argv[1:])))
