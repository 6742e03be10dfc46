"""Simulation-based calibration of the mixed-model samplers: python mixed_models.py [REPLICATES]

Each replicate draws the parameters from their priors and the counts from the model, and ranks
the truth among posterior draws. The ranks are uniform if the sampler is right.
"""

import sys
import warnings
from unittest import mock

import numpy as np
import pandas as pd
from scipy import stats

import lgnb_sm.formula.api as smf
from lgnb_sm.inference.mcmc.effects import joint
from lgnb_sm.priors import Gamma, Normal, Priors

COEF, R, TAU = Normal(0.5, 0.5), Gamma(4, 1), Gamma(3, 0.75)
GROUPS, OTHERS, ROWS = 12, 5, 60
KEPT, BINS = 99, 10
TERMS = {"intercepts": "(1 | g)", "slopes": "(1 + x | g)", "crossed": "(1 | g) + (1 | h)"}
#: Each sampler's options, and the size up to which a model gets the joint sampler.
SAMPLERS = {
    "joint": ({"chains": 1, "draws": 10 * KEPT}, joint._MOST_NUMBERS),
    "blocked": ({"chains": 9, "draws": 55, "burn": 50}, 0),
}


def simulate(rng, design):
    """The data, and the truth by name. ``x`` is standardised, so whitening leaves it as it is."""
    x, g, h = rng.normal(size=ROWS), np.arange(ROWS) % GROUPS, np.arange(ROWS) % OTHERS
    x = (x - x.mean()) / x.std()
    b, r = rng.normal(COEF.mean, COEF.sd, 2), rng.gamma(R.shape, 1 / R.rate)
    sd, z = rng.gamma(TAU.shape, 1 / TAU.rate, 2) ** -0.5, rng.normal(size=(2, GROUPS))
    truth = {"Intercept": b[0], "x": b[1], "alpha": 1 / r, "sd(Intercept|g)": sd[0]}
    eta = b[0] + b[1] * x + sd[0] * z[0, g]
    if design == "slopes":
        rho = 2 * rng.beta(2, 2) - 1  # LKJ(2)
        eta += sd[1] * (rho * z[0] + np.sqrt(1 - rho**2) * z[1])[g] * x
        truth |= {"sd(x|g)": sd[1], "cor(Intercept,x|g)": rho}
    if design == "crossed":
        eta += sd[1] * z[1, h]
        truth["sd(Intercept|h)"] = sd[1]
    y = rng.poisson(np.exp(eta) * rng.gamma(r, 1 / r, ROWS))
    return pd.DataFrame({"y": y, "x": x, "g": g, "h": h}), pd.Series(truth)


def ranks(design, sampler, replicates):
    """For each replicate and parameter, how many of ``KEPT`` thinned draws are below the truth."""
    found, (options, most) = [], SAMPLERS[sampler]
    for seed in range(replicates):
        rng = np.random.default_rng(
            [list(TERMS).index(design), list(SAMPLERS).index(sampler), seed]
        )
        data, truth = simulate(rng, design)
        priors = Priors(coef=COEF, r=R, tau=TAU)
        model = smf.negativebinomial(f"y ~ x + {TERMS[design]}", data, priors=priors)
        with warnings.catch_warnings(), mock.patch.object(joint, "_MOST_NUMBERS", most):
            warnings.simplefilter("ignore")  # that so short a run has not converged
            draws = model.fit("mh", seed=rng, progress=False, **options).draws[truth.index]
        found.append((draws.iloc[:: len(draws) // KEPT] < truth).sum())
    return pd.DataFrame(found)


def section(replicates=70):
    lines, tests = [], 0
    for design in TERMS:
        for sampler in SAMPLERS:
            found = ranks(design, sampler, replicates)
            bins = found * BINS // (KEPT + 1)
            p = bins.apply(lambda own: stats.chisquare(np.bincount(own, minlength=BINS)).pvalue)
            half, most = (((found >= k) & (found <= KEPT - k)).to_numpy().mean() for k in (25, 5))
            tests += p.size
            lines.append(
                f"| `{TERMS[design].replace('|', chr(92) + '|')}` | {sampler} | {half:.1%} | "
                f"{most:.1%} | {p.min():.3f} |"
            )
    return "\n".join(
        [
            "## Mixed models\n",
            f"NB2 counts in {ROWS} rows and {GROUPS} groups, with {replicates} replicates for each "
            f"line. The priors are {COEF} for coefficients, {R} for `r`, {TAU} for each precision "
            f"and LKJ(2). Each true value is ranked among {KEPT} thinned draws, and a chi-squared "
            f"test on {BINS} bins checks that a parameter's ranks are uniform. With {tests} tests, "
            f"a p-value below {0.05 / tests:.4f} is evidence of a fault.\n",
            "| Effects | Sampler | In the 50% interval | In the 90% interval | Smallest p-value |",
            "| --- | --- | --- | --- | --- |",
            *lines,
        ]
    )


if __name__ == "__main__":
    print(section(*map(int, sys.argv[1:])))
