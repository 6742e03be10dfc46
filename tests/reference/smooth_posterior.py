"""Write smooth_posterior.json by NUTS: the LGNB with a cubic spline. It needs nutpie.

The basis is built here from its definition. The line is flat, the rest has a half-Cauchy sd, and
r and the lognormal precision have the priors Gamma(2, 0.2) and Gamma(2, 0.5).
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd
from arviz_stats.base import array_stats
from nutpie import sample
from nutpie.compiled_pyfunc import from_pyfunc
from scipy import interpolate, special

HERE, K, AT = Path(__file__).parent, 8, [-1.5, -0.5, 0.0, 0.5, 1.5]
data = pd.read_csv(HERE.parent.parent / "lgnb_sm" / "datasets" / "epilepsy.csv")
x, y = data.lbase.to_numpy(), data.y.to_numpy(float)
knots = np.quantile(np.unique(x), np.linspace(0, 1, K))
spline = interpolate.CubicSpline(knots, np.eye(K), bc_type="natural")
second = spline(np.linspace(knots[0], knots[-1], 200_001), 2)
values, vectors = np.linalg.eigh(second.T @ second)
points = np.append(x, AT)
rough, line = spline(points) @ vectors[:, 2:] / np.sqrt(values[2:]), np.vander(points, 2)
rough -= line @ np.linalg.lstsq(line[: x.size], rough[: x.size])[0]
rough /= np.sqrt(np.square(rough[: x.size]).sum(axis=1).mean())
z = np.linspace(-5.5, 5.5, 31)  # the lognormal effect is integrated out by the trapezoid rule


def parts(q):
    v, (sd, r, tau) = q[2:K], np.exp(q[K:])
    return line @ q[:2] + rough @ v * sd, v, sd, r, tau


@np.errstate(all="ignore")
def log_density(q):
    eta, v, sd, r, tau = parts(q)
    sigma, own = tau**-0.5, slice(x.size)
    shifts = (sigma * z - sigma**2 / 2)[:, None]
    total = np.exp(shifts) * np.exp(eta[own]) + r
    log_total = np.log(total)
    mass = y * shifts - (y + r) * log_total - z[:, None] ** 2 / 2
    top = mass.max(axis=0)
    shares = np.exp(mass - top)
    sums = shares.sum(axis=0)
    shares /= sums
    rows = special.gammaln(y + r) - special.gammaln(r) + r * np.log(r) + y * eta[own]
    value = (rows + top + np.log(sums)).sum() - v @ v / 2
    value += np.log(sd / (1 + sd * sd)) + 2 * np.log(r * tau) - 0.2 * r - 0.5 * tau
    slopes = shares * r * ((y + r) / total - 1)
    g = slopes.sum(axis=0)
    by_r = (special.psi(y + r) - special.psi(r) + np.log(r) - g / r).sum()
    by_v = g @ rough[own] * sd
    scalars = [
        by_v @ v + (1 - sd * sd) / (1 + sd * sd),
        r * (by_r - np.vdot(shares, log_total)) + 2 - 0.2 * r,
        -sigma / 2 * slopes.sum(axis=1) @ (z - sigma) + 2 - 0.5 * tau,
    ]
    return value, np.concatenate([g @ line[own], by_v - v, scalars])


def reported(q):
    eta, _, sd, r, tau = parts(q)
    return {"reported": np.append(eta[x.size :], np.log([1 / tau, 1 / r, sd]))}


if __name__ == "__main__":
    names = [*map(str, AT), "sigma2", "alpha", "sd(s(lbase))"]
    model = from_pyfunc(
        K + 3,
        lambda: log_density,
        lambda *_: reported,
        [np.dtype(float)],
        [(len(names),)],
        ["reported"],
    )
    options = {"chains": 4, "cores": 1, "seed": 1, "target_accept": 0.9, "progress_bar": False}
    trace = sample(model, draws=2000, tune=400, **options)
    draws = np.moveaxis(trace.posterior["reported"].to_numpy(), -1, 0)
    found = {
        name: {
            "mean": own.mean(),
            "mcse": float(array_stats.mcse(own, method="mean")),
            "sd": own.std(),
            "sd_mcse": float(array_stats.mcse(own, method="sd")),
            "rhat": float(array_stats.rhat(own)),
        }
        for name, own in zip(names, draws, strict=True)
    }
    found = {"at": AT, "divergences": int(trace.sample_stats["diverging"].sum()), "logs": found}
    (HERE / "smooth_posterior.json").write_text(json.dumps(found, indent=1) + "\n")
