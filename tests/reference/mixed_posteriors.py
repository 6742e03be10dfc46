"""Write mixed_posteriors.json by NUTS. It needs PyMC, nutpie and patents.csv in LGNB_SM_DATA.

The priors are the package's defaults, written out again: flat coefficients, Gamma(0.01, 0.01)
for r, and half-t(4, 1) sds with an LKJ(2) correlation on the standardised columns.
"""

import json
import os
from pathlib import Path

import numpy as np
import nutpie
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from arviz_stats.base import array_stats

HERE = Path(__file__).parent
LEVELS = [0.05, 0.25, 0.5, 0.75, 0.95]


def slopes():
    d = pd.read_csv(HERE.parent.parent / "lgnb_sm" / "datasets" / "epilepsy.csv")
    x = np.column_stack([d.trt == "progabide", d.lbase, d.period]).astype(float)
    g, centre, spread = pd.factorize(d.subject)[0], d.period.mean(), d.period.std(ddof=0)
    with pm.Model() as model:
        level, b = pm.Flat("level", initval=1.5), pm.Flat("b", shape=3)
        sd = pm.HalfStudentT("sd", nu=4, sigma=1, shape=2)
        rho = 2 * pm.Beta("half", 2, 2) - 1  # LKJ(2) in two dimensions
        z = pm.Normal("z", shape=(2, d.subject.nunique()))
        first, second = sd[0] * z[0], sd[1] * (rho * z[0] + pt.sqrt(1 - rho**2) * z[1])
        eta = level + pt.dot(x - x.mean(axis=0), b) + first[g]
        eta += second[g] * ((d.period - centre) / spread).to_numpy()
        pm.Poisson("y", pt.exp(eta), observed=d.y.to_numpy())
        slope, cross = sd[1] / spread, rho * sd[0] * sd[1] / spread
        at_zero = pt.sqrt(sd[0] ** 2 - 2 * centre * cross + (centre * slope) ** 2)
        cor = (cross - centre * slope**2) / (at_zero * slope)
        values = [level - pt.dot(x.mean(axis=0), b), b[0], b[1], b[2], at_zero, slope, cor]
        pm.Deterministic("params", pt.stack(values))
    names = ["Intercept", "trt[T.progabide]", "lbase", "period"]
    return model, [
        *names,
        "sd(Intercept|subject)",
        "sd(period|subject)",
        "cor(Intercept,period|subject)",
    ]


def crossed():
    d = pd.read_csv(Path(os.environ["LGNB_SM_DATA"], "patents.csv"))
    (firm, _), (year, _), x = pd.factorize(d.firm), pd.factorize(d.year), d.log_rd.to_numpy()
    means, y = np.bincount(firm, x) / np.bincount(firm), d.patents.to_numpy()
    with pm.Model() as model:
        level, b = pm.Flat("level", initval=2), pm.Flat("b")
        r, sd = pm.Gamma("r", 0.01, 0.01, initval=4), pm.HalfStudentT("sd", nu=4, sigma=1, shape=2)
        # The firms' own levels are sampled, as the data fix those well.
        firms = pm.Normal("firms", level + b * (means - x.mean()), sd[0])
        # The years' mean moves into the firms' levels, and back out in `params`.
        years = sd[1] * pm.Normal("years", shape=d.year.nunique())
        eta = firms[firm] + b * (x - means[firm]) + (years - years.mean())[year]
        pm.NegativeBinomial("y", mu=pt.exp(eta), alpha=r, observed=y)
        values = [level - b * x.mean() - years.mean(), b, 1 / r, sd[0], sd[1]]
        pm.Deterministic("params", pt.stack(values))
    return model, ["Intercept", "log_rd", "alpha", "sd(Intercept|firm)", "sd(Intercept|year)"]


def summary(model, names):
    compiled = nutpie.compile_pymc_model(model, var_names=["params"])
    trace = nutpie.sample(
        compiled,
        draws=6000,
        tune=800,
        chains=4,
        cores=1,
        seed=1,
        target_accept=0.9,
        progress_bar=False,
    )
    found = {}
    for name, x in zip(
        names, np.moveaxis(trace.posterior["params"].to_numpy(), -1, 0), strict=True
    ):
        points = np.quantile(x, LEVELS)
        found[name] = {
            "mean": x.mean(),
            "mcse": float(array_stats.mcse(x, method="mean")),
            "rhat": float(array_stats.rhat(x)),
            "quantiles": points.tolist(),
            "share_mcse": [float(array_stats.mcse(1.0 * (x < q), method="mean")) for q in points],
        }
    divergences = int(trace.sample_stats["diverging"].sum())
    return {"levels": LEVELS, "divergences": divergences, "parameters": found}


if __name__ == "__main__":
    known = {"epilepsy_poisson_slope": slopes, "patents_nb2_crossed": crossed}
    found = {name: summary(*make()) for name, make in known.items()}
    (HERE / "mixed_posteriors.json").write_text(json.dumps(found, indent=1) + "\n")
