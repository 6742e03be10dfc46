"""Smooths: the time and memory of an additive NB2 model beside mgcv, and of two posteriors."""

import os
import shutil
import subprocess
import tempfile

import numpy as np
import pandas as pd
from harness import measure, seconds_of, serve, table, timed

SIZES = (1000, 100_000, 1_000_000)
FORMULA = "y ~ x0 + x1" + "".join(f" + s({name}, bs='cr')" for name in "abcd")
FITTERS = {"gam": "method = 'REML'", "bam": "discrete = TRUE, nthreads = 2"}
POSTERIORS = {
    "coal": ("poisson", "disasters ~ s(year)", None),
    "owls": ("negativebinomial", "calls ~ food + s(arrival) + (1 | nest)", "brood"),
}
RSCRIPT = shutil.which(os.environ.get("RSCRIPT", "Rscript"))


def additive(rows, seed=8):
    """Two slopes and four curves: a wave, a bend, a bump and a flat one."""
    rng = np.random.default_rng(seed)
    a, b, c, d = rng.random((4, rows))
    x = rng.standard_normal((rows, 2))
    curves = 0.5 * np.sin(2 * np.pi * a) + b**3 + 0.8 * np.exp(-40 * (c - 0.3) ** 2)
    y = rng.negative_binomial(3, 3 / (3 + np.exp(curves + x @ [-0.2, 0.3])))
    return pd.DataFrame({"x0": x[:, 0], "x1": x[:, 1], "a": a, "b": b, "c": c, "d": d, "y": y})


def ours(rows):
    import lgnb_sm.formula.api as smf

    data = additive(int(rows))
    fit, seconds = timed(
        lambda: smf.negativebinomial(FORMULA, data).fit(), 1 + 2 * (len(data) < 1e6)
    )
    return {"seconds": seconds, "converged": fit.converged, "edf": fit.smooths["edf"].sum()}


def posterior(name):
    import lgnb_sm
    import lgnb_sm.formula.api as smf

    (family, formula, exposure), data = POSTERIORS[name], lgnb_sm.datasets.load(name)
    model = getattr(smf, family)(formula, data, exposure=exposure)
    fit, seconds = timed(lambda: model.fit("mh", seed=1, progress=False), 1)
    return {"seconds": seconds, "converged": fit.converged, "ess": fit.ess.min()}


def mgcv(fitter, rows):
    """Its seconds and total edf, or None without R and mgcv."""
    if RSCRIPT is None or (fitter == "gam" and rows > 100_000):
        return None
    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        additive(rows).to_csv(file.name, index=False)
        code = (
            f"suppressMessages(library(mgcv)); d <- read.csv('{file.name}'); "
            f"t <- system.time(b <- {fitter}({FORMULA}, data = d, family = nb(), "
            f"{FITTERS[fitter]})); cat(t[['elapsed']], sum(b$edf) - 3)"
        )
        done = subprocess.run([RSCRIPT, "-e", code], capture_output=True, text=True, check=False)
    return None if done.returncode else [float(word) for word in done.stdout.split()]


def _row(rows):
    found = measure("smooths", "ours", rows)
    peers = (mgcv(fitter, rows) for fitter in FITTERS)
    return [
        f"{rows:,}",
        f"{seconds_of(found, 2)} ({found['edf']:.1f})",
        f"{found['megabytes']:.0f}",
        *("not run" if own is None else f"{own[0]:.2f} ({own[1]:.1f})" for own in peers),
    ]


def section(sizes=SIZES):
    header = ["Rows", "Ours", "Peak MB", "mgcv `gam`, REML", "mgcv `bam`, discrete, two threads"]
    sampled = {name: measure("smooths", "posterior", name) for name in POSTERIORS}
    rows = [
        [
            name,
            f"`{POSTERIORS[name][1].replace('|', '&#124;')}`",
            seconds_of(own),
            f"{own['ess']:.0f}",
        ]
        for name, own in sampled.items()
    ]
    return (
        "## Smooths\n\nNB2 with two slopes and four cubic smooths, by REML, from the data frame to "
        "the standard errors and tests.\nTimes are in seconds, with the total edf in brackets. "
        "mgcv runs if `Rscript`, or the program in `RSCRIPT`, has it.\n\n"
        f"{table(header, map(_row, sizes))}\n\nThe default MCMC fit:\n\n"
        f"{table(['Data', 'Formula', 'Seconds', 'Least ESS'], rows)}"
    )


if __name__ == "__main__":
    serve(globals())
