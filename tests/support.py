"""Data, reference values and Monte Carlo comparisons that the tests share."""

import functools
import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from arviz_stats.base import array_stats

import lgnb_sm
import lgnb_sm.formula.api as smf

REFERENCE_DATA = ("nascar", "motorins", "biochemists")
RESTRICTED = ("nascar", "motorins", "arabidopsis", "patents", "health_visits", "takeover_bids")
ROOT = Path(__file__).parent.parent


def restricted_file(name):
    """A file that may not ship with the project."""
    path = Path(os.environ.get("LGNB_SM_DATA", "no-such-folder"), name)
    if not path.exists():
        pytest.skip(f"{name} does not ship with the project: put it in the folder LGNB_SM_DATA")
    return path


def dataset(name):
    if name.startswith("scotland") or name in RESTRICTED:
        return pd.read_csv(restricted_file(f"{name}.csv"))
    return lgnb_sm.datasets.load(name)


@functools.cache
def reference(name):
    return json.loads((ROOT / "tests" / "reference" / f"{name}.json").read_text())


def model_of(kind, name, **options):
    """The model that the reference values of a data set are for."""
    known = reference(name)
    return getattr(smf, kind)(
        known["formula"], dataset(name), exposure=known["exposure"], **options
    )


def simulate(seed, n=300, alpha=0.4, sigma2=0.0):
    """Counts with a slope on x, a factor f, an exposure e and an idle grouping g."""
    rng = np.random.default_rng(seed)
    x, f, e = rng.normal(size=n), rng.choice(list("abc"), n), rng.uniform(0.5, 2, n)
    rate = e * np.exp(0.7 + 0.5 * x + 0.4 * (f == "b")) * rng.lognormal(-sigma2 / 2, sigma2**0.5, n)
    y = rng.poisson(rate * (rng.gamma(1 / alpha, alpha, n) if alpha else 1))
    return pd.DataFrame({"y": y, "x": x, "f": f, "e": e, "g": np.arange(n) % 12})


def mcse(results, values):
    """The Monte Carlo error of the mean of one value for each draw."""
    chains = results.draws.index.levshape[0]
    return float(array_stats.mcse(np.asarray(values, float).reshape(chains, -1), method="mean"))


def assert_same_posterior(first, second):
    assert first.converged and second.converged
    error = np.hypot(first.mcse, second.mcse)
    assert (np.abs(first.params - second.params) < 4 * error).all()


#: One model of each kind: formula function, its options, and the method.
KINDS = {
    "poisson": ("poisson", {}, "mle"),
    "quasi": ("poisson", {}, "quasi"),
    "nb2": ("negativebinomial", {}, "mle"),
    "nb2_gibbs": ("negativebinomial", {}, "gibbs"),
    "nb1_moments": ("negativebinomial", {"loglike_method": "nb1"}, "moments"),
    "lgnb_mle": ("lgnb", {}, "mle"),
    "lgnb_gibbs": ("lgnb", {}, "gibbs"),
    "lgnb_fixed_vb": ("lgnb", {"r": 8}, "vb"),
    "lognormal_mh": ("lognormal_poisson", {}, "mh"),
    "inverse_gaussian": ("inverse_gaussian_poisson", {}, "mle"),
    "inflated": ("zero_inflated", {"inflation": "~ x"}, "mle"),
    "hurdle_mh": ("hurdle", {"family": "nb2"}, "mh"),
    "truncated": ("zero_truncated", {"family": "lognormal_poisson"}, "mle"),
    "groups": ("poisson", {"groups": "g"}, "gibbs"),
    "car": (
        "negativebinomial",
        {"spatial": lgnb_sm.CAR(np.eye(12, k=1) + np.eye(12, k=-1), "g")},
        "mh",
    ),
}

#: Those that format version 2 added, each with its formula.
LATER_KINDS = {
    "slopes": ("negativebinomial", {}, "mle", "y ~ x + f + (1 + x | g)"),
    "zero_part_effects": ("zero_inflated", {}, "mh", "y ~ x + f + (1 | g) | (1 | f)"),
    "dispersion": ("compoisson", {"dispersion": "~ x"}, "mle", "y ~ I(x - x.mean()) + f"),
    "absorbed": ("poisson", {"weights": "e"}, "mle", "y ~ x + f | g"),
    "process": ("lgnb", {}, "mle", "y ~ x + f + gp(x, e)"),
}

#: Those that format version 3 added. They need the further columns of saved/make.py.
_PATH = np.eye(12, k=1) + np.eye(12, k=-1)
THIRD_KINDS = {
    "smooth": ("negativebinomial", {}, "mle", "y ~ x + f + s(e, k=5)"),
    "smooth_mh": ("poisson", {}, "mh", "y ~ f + s(x, bs='cr', k=5)"),
    "bym2": ("poisson", {"spatial": lgnb_sm.BYM2(_PATH, "g")}, "mle", "y ~ x + f"),
    "matern": ("poisson", {}, "mle", "y ~ f + gp(x, kernel='matern32')"),
    "trends": ("poisson", {}, "mle", "y ~ x + f | g[e]"),
    "absorbed_and_random": ("poisson", {}, "mle", "y ~ x + f + (0 + x | f) | g"),
    "instrument": ("poisson", {}, "mle", "y ~ f | x ~ z"),
    "gmm": ("poisson", {}, "gmm", "y ~ f | x ~ z + e"),
    "ranges": ("negativebinomial", {"upper": "most"}, "mle", "y ~ x + f + offset(g / 20)"),
    "truncated_above": ("zero_truncated", {"truncation": 1}, "mle", "y ~ x + f"),
    "nbp": ("negativebinomial", {"loglike_method": "nbp"}, "mle", "y ~ x + f"),
    "generalized": ("generalized_poisson", {}, "mle", "y ~ x + f"),
}

#: Fits to several columns of counts, from format version 2, and the attributes to compare.
TABLE_KINDS = {
    "outcomes": ("params", "bse", "correlation", "fittedvalues", "llf"),
    "factorization": ("loadings", "scores", "alpha", "llf"),
}


def saved_kinds(version):
    return [*KINDS, *(LATER_KINDS if version > 1 else ()), *(THIRD_KINDS if version > 2 else ())]


def fit_kind(name, data, sampling=None, **options):
    kind, own, method, formula = (LATER_KINDS | THIRD_KINDS).get(name) or (
        *KINDS[name],
        "y ~ x + f",
    )
    rows = data[data.y > own.get("truncation", 0)] if kind == "zero_truncated" else data
    settings = (
        {"seed": 1, "progress": False} | (sampling or {}) if method in ("gibbs", "mh") else {}
    )
    return getattr(smf, kind)(formula, rows, exposure="e", **own, **options).fit(method, **settings)
