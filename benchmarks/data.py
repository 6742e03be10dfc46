"""The data that the benchmark fits."""

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from lgnb_sm import datasets

#: Formula and exposure.
REAL = {
    "nascar": ("leadchanges ~ laps + drivers + trklen", None),
    "motorins": ("Claims ~ C(Kilometres) + C(Bonus) + C(Make)", "Insured"),
    "biochemists": ("art ~ fem + mar + kid5 + phd + ment", None),
}
LATTICE_TRUTH = {"Intercept": 1.5, "x": 0.4, "alpha": 0.1, "tau": 2.0, "rho": 0.9}


def regression(rows, columns, effects=None):
    """LGNB counts with sigma2 = alpha = 0.2. Only the first ``effects`` slopes are not zero."""
    rng, effects = np.random.default_rng(0), effects or columns - 1
    design = rng.standard_normal((rows, columns))
    design[:, 0] = 1
    slopes = np.r_[
        1, rng.normal(0, 0.5 / np.sqrt(effects), effects), np.zeros(columns - effects - 1)
    ]
    noise = rng.lognormal(-0.1, np.sqrt(0.2), rows) * rng.gamma(5, 0.2, rows)
    return rng.poisson(np.exp(design @ slopes) * noise), design


def areas(name):
    """A frame with y, x and exposure, and the adjacency matrix in row order."""
    if name == "carolina":
        table, edges = datasets.load("nc_sids"), datasets.load("nc_sids_edges")
        ends = [pd.Index(table.county).get_indexer(edges[end]) for end in "ij"]
        half = sparse.csr_array((np.ones(len(edges)), ends), (100, 100))
        return pd.DataFrame(
            {"y": table.deaths, "x": table.nonwhite, "exposure": table.births}
        ), half + half.T
    rng, line = np.random.default_rng(0), sparse.diags_array([np.ones(54)] * 2, offsets=[1, -1])
    weights, (intercept, slope, alpha, tau, rho) = (
        sparse.csr_array(sparse.kronsum(line, line)),
        LATTICE_TRUTH.values(),
    )
    precision = tau * (sparse.diags_array(weights.sum(axis=1)) - rho * weights)
    band = np.array([np.pad(precision.diagonal(k), (k, 0)) for k in range(55, -1, -1)])
    effect = linalg.solve_banded((0, 55), linalg.cholesky_banded(band), rng.standard_normal(55**2))
    x = rng.standard_normal(55**2)
    y = rng.poisson(np.exp(intercept + slope * x + effect) * rng.gamma(1 / alpha, alpha, x.size))
    return pd.DataFrame({"y": y, "x": x, "exposure": 1.0}), weights
