"""The time for the default MCMC fit of models with effects to converge."""

import json
import os
import time
from pathlib import Path

import numpy as np
import pandas as pd
import scale
from harness import measure, seconds_of, serve, table
from scipy import linalg, sparse

import lgnb_sm
import lgnb_sm.formula.api as smf

KNOWN = json.loads((Path(__file__).parent.parent / "tests/reference/mixed.json").read_text())
FILES = {"bids": "takeover_bids", "mites": "soil_mites"}
RESTRICTED = ("arabidopsis", "patents", "takeover_bids")


def _fit(make, seed=0):
    begun = time.perf_counter()
    res = make().fit("mh", seed=seed, progress=False)
    found = {"seconds": time.perf_counter() - begun, "converged": bool(res.converged)}
    return found | {"rows": res.nobs, "ess": res.ess.min(), "rhat": res.rhat.max()}


def real(name):
    """The slowest of three seeds."""
    file = FILES.get(first := name.split("_")[0], first)
    if file in RESTRICTED:
        data = pd.read_csv(Path(os.environ["LGNB_SM_DATA"], f"{file}.csv"))
    else:
        data = lgnb_sm.datasets.load(file)
    call = KNOWN[name]["call"][:-1] + ", data=data)"
    runs = [_fit(lambda: eval(call, {**vars(smf), "data": data}), seed) for seed in range(3)]
    return max(runs, key=lambda run: (not run["converged"], run["seconds"]))


def intercepts(written):
    formula, data = scale.intercepts()
    if written == "bar":
        return _fit(lambda: smf.negativebinomial(formula, data))
    return _fit(lambda: smf.negativebinomial(formula.removesuffix(" + (1 | g)"), data, groups="g"))


def lattice_model(width, height, kind="CAR"):
    """NB2 counts with alpha = 0.1, and a CAR effect with tau = 2 and rho = 0.9."""
    rng, size = np.random.default_rng(0), width * height
    lines = (sparse.diags_array([np.ones(k - 1)] * 2, offsets=[1, -1]) for k in (width, height))
    weights = sparse.csr_array(sparse.kronsum(*lines))
    precision = 2 * (sparse.diags_array(weights.sum(axis=1)) - 0.9 * weights)
    band = np.array([np.pad(precision.diagonal(k), (k, 0)) for k in range(width, -1, -1)])
    effect = linalg.solve_banded((0, width), linalg.cholesky_banded(band), rng.normal(size=size))
    x = rng.normal(size=size)
    y = rng.poisson(np.exp(1.5 + 0.4 * x + effect) * rng.gamma(10, 0.1, size))
    return smf.negativebinomial("y ~ x", {"y": y, "x": x}, spatial=getattr(lgnb_sm, kind)(weights))


def areas():
    return _fit(lambda: lattice_model(125, 160))


def section():
    calls = {name: entry["call"] for name, entry in KNOWN.items() if entry["call"].endswith(")")}
    cases = [(f"`{name}`", ("real", name)) for name in calls] + [
        ("NB2, 5,000 intercepts", ("intercepts", "bar")),
        ("The same by `groups=`", ("intercepts", "groups")),
        ("NB2-CAR, 125 x 160 lattice", ("areas",)),
    ]
    rows = []
    for label, case in cases:
        run = measure("mixed_posteriors", *case)
        mixing = f"{run['ess']:,.0f}", f"{run['rhat']:.4f}"
        rows.append([label, f"{run['rows']:,.0f}", seconds_of(run), *mixing])
    return (
        "## Posteriors of mixed models\n\n"
        'Each time covers building the model and `fit("mh")` to convergence, with its check of '
        "the priors. The named models are those of `tests/reference/mixed.json`, "
        "and each shows the slowest of three seeds.\n\n"
        + table(["Model", "Rows", "Seconds", "Smallest ESS", "Largest R-hat"], rows)
    )


if __name__ == "__main__":
    serve(globals())
