"""Small, hard mixed models by Laplace's method, beside glmmTMB. It needs R with that package."""

import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import lgnb_sm.formula.api as smf

TERMS = ["(1 | g)", "(1 + x | g)", "(1 + x || g)", "(1 | g) + (1 | h)", "(1 | g/h)"]
#: glmmTMB's family and zero formula, and our function and options.
FAMILIES = [
    ("poisson", "~0", "poisson", {}),
    ("nbinom2", "~0", "negativebinomial", {}),
    ("nbinom1", "~0", "negativebinomial", {"loglike_method": "nb1"}),
    ("poisson", "~1", "zero_inflated", {}),
]
SCRIPT = """
library(glmmTMB)
rows <- read.csv("rows.csv"); problems <- read.csv("problems.csv")
fit <- function(i) tryCatch(suppressWarnings({
  p <- problems[i, ]; d <- transform(rows[rows$seed == p$seed, ], g = factor(g), h = factor(h))
  found <- glmmTMB(as.formula(p$formula), d, family = p$family, ziformula = as.formula(p$zeros),
                   se = FALSE)$fit
  c(llf = -found$objective, failed = found$convergence)
}), error = function(e) c(llf = NA, failed = 1))
write.csv(t(sapply(seq_len(nrow(problems)), fit)), "llf.csv")
"""


def problem(seed):
    """Few groups or few rows in each, rare or large counts, and variances from zero to large."""
    rng = np.random.default_rng([13, seed])
    groups, size = rng.choice([4, 8, 20]), rng.choice([4, 6, 10])
    g, family = np.repeat(np.arange(groups), size), FAMILIES[seed % 4]
    x, h, u = rng.normal(size=g.size), rng.integers(3, size=g.size), rng.normal(size=(2, groups))
    eta = rng.choice([-0.5, 1, 3.5]) + rng.choice([0, 0.3, 1.5]) * u[0, g]
    eta += (0.3 + rng.choice([0, 0.5]) * u[1, g]) * x + rng.choice([0, 0.5]) * np.sin(3 * h)
    r = rng.choice([1, 5, 1e6]) if family[0] != "poisson" else 1e6
    y = rng.negative_binomial(r, r / (r + np.exp(eta)))
    y *= rng.random(g.size) > (0.25 if family[1] == "~1" else 0)
    data = pd.DataFrame({"seed": seed, "y": y, "x": x, "g": g, "h": h})
    return f"y ~ x + {TERMS[seed // 4 % 5]}", family, data


def theirs(count):
    problems = [problem(seed) for seed in range(count)]
    with tempfile.TemporaryDirectory() as folder:
        pd.concat([data for *_, data in problems]).to_csv(Path(folder, "rows.csv"))
        rows = [(j, formula, *family[:2]) for j, (formula, family, _) in enumerate(problems)]
        table = pd.DataFrame(rows, columns=["seed", "formula", "family", "zeros"])
        table.to_csv(Path(folder, "problems.csv"))
        subprocess.run(["Rscript", "-e", SCRIPT], cwd=folder, check=True, capture_output=True)
        return pd.read_csv(Path(folder, "llf.csv"))[["llf", "failed"]].to_numpy().T


def ours(seed):
    formula, (*_, name, options), data = problem(seed)
    if name == "zero_inflated" and data.y.max() < 2:  # refused, with an error that says why
        return np.nan, True, False
    with warnings.catch_warnings(action="ignore"):
        res = getattr(smf, name)(formula, data, **options).fit("mle", quadrature=1)
    return res.llf, res.converged, np.isnan([res.llf, *res.params, *res.bse]).any()


def section(count=200):
    llf, converged, nan = map(np.array, zip(*map(ours, range(count)), strict=True))
    known, failed = theirs(count)
    gap = llf - known
    counts = {
        "Within 0.01 of glmmTMB's maximum": np.abs(gap) <= 0.01,
        "Above it": gap > 0.01,
        "Below it, where glmmTMB converged": (gap < -0.01) & (failed == 0),
        "Below a value at which glmmTMB reports a failure to converge": (gap < -0.01)
        & (failed != 0),
        "Refused: a zero-inflated model with no count above 1": np.isnan(llf),
        "Reported as not converged, in all": ~converged,
        "With a NaN estimate or error": nan,
    }
    return "\n".join(
        [
            "## Hard mixed models, beside glmmTMB\n",
            f"{count} simulated problems have 4 to 20 groups of 4 to 10 rows, and variances from",
            "zero to large. They cover Poisson, NB2, NB1 and zero-inflated Poisson, with an",
            "intercept, correlated and uncorrelated slopes, and crossed and nested factors. Both",
            "packages use Laplace's method.\n",
            "| Our fit | Problems |\n|---|---|",
            *(f"| {name} | {found.sum()} |" for name, found in counts.items()),
        ]
    )
