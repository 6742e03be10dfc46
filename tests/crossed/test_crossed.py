"""Every pair of features with every public member of the results.

Each cell obeys the identities that apply to it, or is a refusal in ``lgnb_sm.capabilities()``.
A seeded sample runs by default, and all with ``LGNB_SM_CROSSED=all``.
"""

import os
import random
import warnings
import zlib
from itertools import compress

import numpy as np
import pytest
from crossed_features import IDENTITIES, PAIRS, counts, fit, settings_of
from crossed_members import (
    GIVEN_A_DRAW,
    LEVELS_ERRORS,
    UNBOUND,
    WITHOUT_ERRORS,
    answer,
    members,
    numbers,
)

import lgnb_sm
from lgnb_sm import _capabilities as can
from lgnb_sm._capabilities import Refused
from lgnb_sm.results.hypotheses import likelihood_ratio

plt = pytest.importorskip("matplotlib.pyplot")

WHOLE = os.environ.get("LGNB_SM_CROSSED") == "all"
SAMPLED_PAIRS, SAMPLED_MEMBERS = 12, 20
REFUSALS = set(lgnb_sm.capabilities()[["feature", "with"]].itertuples(index=False, name=None))
ESTIMATES = {"estimate", "mean", "predicted", "dy/dx", "effect"}


@pytest.fixture(autouse=True)
def _few_simulations(monkeypatch):
    monkeypatch.setattr(likelihood_ratio, "_DEFAULT_BOOTSTRAP", 1)


def attempt(work, *arguments):
    """The value of some work, or None if the table refuses it."""
    try:
        return work(*arguments)
    except Refused as error:
        assert error.pair in REFUSALS
        return None
    finally:
        plt.close("all")


def read(res, rows, name):
    """The numbers that a member gives, by their labels."""
    labels = {len(res.params): res.params.index, len(rows): rows.index}
    return numbers(attempt(answer, res, name, rows), labels)


def disagreement(identity, name, first, second):
    """The first number on which two answers differ, in words; None if there is none."""
    unbound = set(UNBOUND[identity].split())
    if identity in ("loaded", "shuffled") and (odd := first.keys() ^ second.keys()):
        return f"only one has {min(odd, key=str)}"
    # A loaded fit has the same estimates. Two searches agree to their stopping rule.
    tolerance = 1e-8 if identity == "loaded" else 1e-3
    pairs = np.array([(value, second.get(key, value)) for key, value in first.items()])
    apart = ~np.isclose(*pairs.reshape(-1, 2).T, tolerance, tolerance / 10, equal_nan=True)
    for key in compress(first, apart):
        if not any(part in unbound or f"{name}.{part}" in unbound for part in key):
            return f"{key} is {first[key]:.6g} and {second[key]:.6g}"
    return None


def on_a_plateau(res):
    """Whether a rho is at 1. Any large logit then serves, so errors in it are not unique."""
    return any("has rho at 1" in note for note in res.notes)


def faults_of(name, res, data, twins):
    """What is wrong with one member of a fit."""
    own = read(res, data, name)
    for identity, (first, second) in twins.items():
        if name in UNBOUND[identity].split():
            continue
        if name.startswith("plot_") and identity != "loaded":  # a figure has no numbers to compare
            continue
        if name in GIVEN_A_DRAW and can.RANDOM in res.model.features and identity != "loaded":
            continue
        found = own if first[0] is res else read(*first, name), read(*second, name)
        approximate = res.cov_type != "nonrobust" or can.RANDOM in res.model.features
        if (identity == "dummies" and name in LEVELS_ERRORS and approximate) or (
            identity != "loaded" and name not in WITHOUT_ERRORS and on_a_plateau(res)
        ):
            found = [{k: v for k, v in x.items() if ESTIMATES.intersection(k)} for x in found]
        if fault := disagreement(identity, name, *found):
            yield f"{name}, {identity}: {fault}"


@pytest.mark.parametrize(
    "pair", PAIRS if WHOLE else random.Random(0).sample(PAIRS, SAMPLED_PAIRS), ids="-".join
)
def test_a_pair_obeys_the_identities_or_is_refused(pair):
    settings, faults = settings_of(pair), []
    data = counts(settings)
    with warnings.catch_warnings(action="ignore"):
        warnings.simplefilter("error", RuntimeWarning)
        if (res := attempt(fit, settings, data)) is None:
            return
        made = {rule.__name__: attempt(rule, settings, data, res) for rule in IDENTITIES}
        # A twin that is separated, and says so, has no estimate to compare.
        twins = {
            name: fits
            for name, fits in made.items()
            if fits and (name == "loaded" or any(own.converged for own, _ in fits))
        }
        names = [name for name in members(res) if name != "bootstrap" or not on_a_plateau(res)]
        if not WHOLE:  # by a hash, so that a new member leaves the rest of the sample in place
            names.sort(key=lambda name: zlib.crc32(f"{pair}{name}".encode()))
            names = ["params", "bse", *names[:SAMPLED_MEMBERS]]
        for name in names:
            try:
                faults += faults_of(name, res, data, twins)
            except Exception as error:
                faults.append(f"{name}: {type(error).__name__}: {error}")
    assert not faults, "\n".join(["", *faults])


def test_a_wrong_fit_is_noticed():
    settings = settings_of(("poisson", "freq_weights"))
    data = counts(settings)
    res, wrong = fit(settings, data), fit(settings, data.assign(w=1))
    for name in ("bse", "predict", "get_margeff", "get_prediction", "wald_test", "cov_params"):
        assert list(faults_of(name, res, data, {"repeated": ((res, data), (wrong, data))})), name
