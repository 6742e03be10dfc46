"""Neighbours, large frequency weights, threads and progress bars."""

import gc
import io
import sys
import threading
import warnings
import weakref
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.sandwich_covariance import S_hac_simple
from support import simulate
from threadpoolctl import threadpool_info, threadpool_limits

import lgnb_sm
import lgnb_sm.formula.api as smf
from lgnb_sm import _progress, _threads, distributions
from lgnb_sm.designs import Dense
from lgnb_sm.effects import distance
from lgnb_sm.inference.likelihood import Likelihood
from lgnb_sm.models.fitting import serial
from lgnb_sm.results.hypotheses import diagnostics, likelihood_ratio
from lgnb_sm.results.prediction.predictive import Predictive
from lgnb_sm.results.prediction.tallies import Tallies

DATA = simulate(0, 40)


def test_the_limit_on_neighbours_is_exact(monkeypatch):
    line = np.column_stack([np.arange(30), np.zeros(30)])
    monkeypatch.setattr(distance, "MOST_PAIRS", 29 + 28)
    assert lgnb_sm.distance_weights(line, cutoff=2.5).nnz == 2 * (29 + 28)
    monkeypatch.setattr(distance, "MOST_PAIRS", 29 + 27)
    with pytest.raises(ValueError, match="smaller cutoff="):
        lgnb_sm.distance_weights(line, cutoff=2.5)


def test_many_neighbours_or_equal_points_are_refused():
    points = np.random.default_rng(0).random((50_000, 2))
    with pytest.raises(ValueError, match="smaller cutoff=, in kilometres"):
        lgnb_sm.distance_weights(points, cutoff=60, lonlat=True)
    with pytest.raises(ValueError, match=r"1249975000 pair\(s\) of points are coincident"):
        lgnb_sm.distance_weights(0 * points)


@given(st.lists(st.integers(1, 9), min_size=1, max_size=12), st.integers(0, 30))
def test_hac_is_that_of_the_repeated_rows(weights, lags):
    scores = np.random.default_rng(lags).normal(size=(len(weights), 3))
    found = serial.meat(
        "HAC", scores, np.array(weights, float), serial.Panel(None, None), {"maxlags": lags}
    )
    assert_allclose(found, S_hac_simple(np.repeat(scores, weights, axis=0), lags), atol=1e-10)


def test_hac_with_huge_weights():
    """With one lag, a row is its own neighbour w - 1 times, and the next row's once."""
    scores, w = np.random.default_rng(0).normal(size=(50, 2)), 1e11
    across = scores[1:].T @ scores[:-1]
    found = serial.meat("HAC", scores, np.full(50, w), serial.Panel(None, None), {"maxlags": 1})
    assert_allclose(found, (2 * w - 1) * scores.T @ scores + (across + across.T) / 2, rtol=1e-12)


def nb2_tallies(weights):
    ones = np.ones((len(weights), 1))
    rows = Likelihood(
        ones[:, 0],
        (Dense(ones),),
        0 * ones[:, 0],
        np.array(weights),
        distribution=distributions.NB2(),
    )
    return Tallies(rows, rows.arguments(np.array([np.log(6), 0.5]))), stats.nbinom(2, 2 / 8)


@pytest.mark.usefixtures("quiet_numpy")
def test_tallies_follow_the_distribution():
    weights = [1.0, 7.0, 40.0, 3000.0, 1e10]
    (tallies, truth), rng = nb2_tallies(weights), np.random.default_rng(0)
    rows, y, times = map(np.concatenate, zip(*(tallies.draw(rng) for _ in range(300)), strict=True))
    assert_allclose(np.bincount(rows, times), 300 * np.array(weights), rtol=0)
    for row, weight in enumerate(weights):
        top = int(truth.isf(30 / (300 * weight)))
        seen = np.bincount(np.minimum(y[rows == row], top).astype(int), times[rows == row])
        expected = 300 * weight * np.append(truth.pmf(np.arange(top)), truth.sf(top - 1))
        assert stats.chisquare(seen, expected).pvalue > 1e-3
    far = tallies._beyond(rng, np.zeros(2000, int), 16, np.full(2000, truth.sf(15)))
    mean = truth.expect(lambda k: k, lb=16, conditional=True)
    assert far.min() == 16 and abs(far.mean() - mean) < 4 * stats.sem(far)


def test_the_weighted_bootstrap_has_the_known_null_distribution():
    """With billions of observations, the statistic for one slope is chi-squared."""
    data = DATA.head(12).assign(w=10**9)
    large, small = (smf.poisson(f, data, freq_weights="w") for f in ("y ~ x", "y ~ 1"))
    rng, null = np.random.default_rng(0), small.maximum
    drawn = likelihood_ratio._simulated(
        rng, large.likelihood, small.likelihood, large.maximum, null, 200
    )
    assert stats.kstest(drawn, stats.chi2(1).cdf).pvalue > 1e-3


def test_weighted_zeros_are_binomial():
    model = smf.poisson("y ~ 1", DATA.assign(w=10**9), freq_weights="w")
    source, chance = Predictive(model.distribution, np.zeros((1, 1))), np.exp(-1)
    zeros = diagnostics._simulated_zeros(np.random.default_rng(0), source, model, 500)
    truth = stats.norm(4e10 * chance, np.sqrt(4e10 * chance * (1 - chance)))
    assert stats.kstest(zeros, truth.cdf).pvalue > 1e-3
    assert 0 < model.fit("quasi").zero_test().pvalue <= 1


def test_arviz_gets_weights_and_not_repeated_rows():
    res = smf.poisson("y ~ x", DATA.assign(w=10**7), freq_weights="w").fit("mh", seed=1)
    assert not hasattr(res.to_arviz(), "log_likelihood")
    with pytest.warns(UserWarning, match="ArviZ ignores the freq_weights"):
        data = res.to_arviz(log_likelihood=True)
    total = (data.log_likelihood["y"] * data.constant_data["freq_weights"]).sum("observation")
    mean = np.exp(res.model.exog @ res.draws.iloc[0].to_numpy())
    assert_allclose(total[0, 0], 1e7 * stats.poisson.logpmf(DATA.y, mean).sum())


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_overlapping_fits_give_blas_back():
    entered, leave = threading.Event(), threading.Event()

    def later():
        with _threads.using(1):
            entered.set()
            leave.wait(60)

    with threadpool_limits(2, "blas"):
        before, thread = blas_threads(), threading.Thread(target=later)
        with pytest.raises(KeyError), _threads.using(1):
            thread.start()
            entered.wait(60)
            raise KeyError
        during = blas_threads()
        leave.set()
        thread.join()
        assert during <= {1} and blas_threads() == before


def test_a_limit_that_belongs_to_a_thread_is_lifted_by_that_thread(monkeypatch):
    class PerThread(threading.local):
        num_threads = 4

        def set_num_threads(self, count):
            self.num_threads = count

    def later():
        with _threads.using(1):
            seen.append(library.num_threads)
        seen.append(library.num_threads)

    library, seen = PerThread(), []
    monkeypatch.setattr(_threads, "_libraries", lambda: [library])
    with _threads.using(1):
        (thread := threading.Thread(target=later)).start()
        thread.join()
        seen.append(library.num_threads)
    assert [*seen, library.num_threads] == [1, 4, 1, 4]


class Terminal(io.StringIO):
    def isatty(self):
        return True


def closed():
    (stream := io.StringIO()).close()
    return stream


@pytest.mark.parametrize("make", [lambda: None, closed], ids=["missing", "closed"])
def test_no_console_is_no_error(monkeypatch, make):
    monkeypatch.setattr(sys, "stderr", make())
    res = smf.negativebinomial("y ~ x", DATA).fit("mh", seed=1, progress=True)
    assert res.lr_test(bootstrap=3).pvalue == 1 / 4


def test_a_bar_shows_only_where_it_is_watched(monkeypatch):
    def silent(stream, show=None):
        monkeypatch.setattr(sys, "stderr", stream)
        with _progress.bar(2, "Work", "step", show) as bar:
            bar.update()
            return bar.disable and not stream.getvalue()

    assert silent(io.StringIO()) and not silent(Terminal()) and silent(Terminal(), False)
    assert not silent(log := io.StringIO(), True) and "Work" in log.getvalue()
    notebook = SimpleNamespace(get_ipython=lambda: SimpleNamespace(kernel=None))
    monkeypatch.setitem(sys.modules, "IPython", notebook)
    assert not silent(io.StringIO())


@pytest.mark.core
def test_fits_in_threads_swap_warning_filters_only_under_the_lock(monkeypatch):
    def work():
        res = smf.negativebinomial("y ~ x + f", DATA, exposure="e").fit("mh", seed=1)
        res.summary(), res.predict(DATA), res.mcse

    def watched(self):
        locked.append(_threads._FILTERS._is_owned())
        return enter(self)

    work()  # imports may swap them too
    locked, enter = [], warnings.catch_warnings.__enter__
    with monkeypatch.context() as patch:
        patch.setattr(warnings.catch_warnings, "__enter__", watched)
        work()
    assert locked and all(locked)


def test_a_dropped_fit_frees_its_design_at_once():
    rng = np.random.default_rng(0)
    design = np.column_stack([np.ones(200), rng.normal(size=200)])
    gc.disable()
    try:
        res = lgnb_sm.Poisson(rng.poisson(2, 200), design).fit()
        res.summary()
        held = weakref.ref(res.model.likelihood.designs[0])
        del res
        assert held() is None
    finally:
        gc.enable()
