"""Smooths: the coverage of their bands, the edf of a straight line, and the size of their tests.

Run it with `python calibration/smooths.py [replications]`.
"""

import sys

import numpy as np
import pandas as pd

import lgnb_sm.formula.api as smf

ROWS = 300
CURVES = {
    "wave": lambda x: 0.6 * np.sin(2 * np.pi * x),
    "bump": lambda x: np.exp(-40 * (x - 0.3) ** 2),
    "line": lambda x: x,
}
#: The truth in x, the family, and the options of s(x) and of s(z), whose truth is zero.
CASES = [
    ("wave", "negativebinomial", "bs='tp'"),
    ("wave", "poisson", "bs='cc', period=(0, 1)"),
    ("bump", "poisson", "bs='ps', k=15"),
    ("line", "negativebinomial", "bs='cr'"),
]


def _once(rng, curve, family, options):
    x, z = rng.random((2, ROWS))
    eta = 0.7 + CURVES[curve](x)
    noise = rng.gamma(3, 1 / 3, ROWS) if family != "poisson" else 1
    data = pd.DataFrame({"x": x, "z": z, "y": rng.poisson(np.exp(eta) * noise)})
    fit = getattr(smf, family)(f"y ~ s(x, {options}) + s(z, {options})", data).fit()
    low, high = fit.get_prediction(which="linear").conf_int().T
    return [
        np.mean((low < eta) & (eta < high)),
        fit.smooths["edf"].iloc[0],
        fit.smooths["pvalue"].iloc[1] < 0.05,
        fit.check_smooths()["pvalue"].min() < 0.005,
        not fit.converged,
    ]


def section(replications=150):
    header = ["Truth", "Family", "Basis", "Coverage", "Median edf", "Mean edf", "Null rejected"]
    lines = [[*header, "k flagged", "Not converged"], ["---"] * 9]
    for j, (curve, family, options) in enumerate(CASES):
        rng = np.random.default_rng([23, j])
        found = np.array([_once(rng, curve, family, options) for _ in range(replications)], float)
        covered, edf, rejected, flagged, failed = found.mean(axis=0)
        figures = [f"{covered:.1%}", f"{np.median(found[:, 1]):.2f}", f"{edf:.2f}"]
        shares = [f"{share:.1%}" for share in (rejected, flagged, failed)]
        lines.append([curve, family, f"`{options}`", *figures, *shares])
    error = np.sqrt(0.05 * 0.95 / replications)
    return (
        f"## Smooths\n\nEach line is {replications} REML fits of `y ~ s(x) + s(z)` to {ROWS} rows, "
        "where `z` has no effect. Coverage is that\nof the log-mean's 95% band, averaged over the "
        "rows, and the edf is that of `s(x)`. The test of `s(z)` is\nat 5%, with a Monte Carlo "
        f"error of {error:.1%}. `check()` should flag `k` in about 1%.\n\n"
        + "\n".join(f"| {' | '.join(line)} |" for line in lines)
    )


if __name__ == "__main__":
    print(section(*map(int, sys.argv[1:])))
