"""``factorize``, as a user meets it."""

import copy
import io
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, special, stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import lgnb_sm
from lgnb_sm.inference.factorization.model import Axes
from lgnb_sm.models.factorization import factorize
from lgnb_sm.priors import ARD, Gamma, Normal, Priors
from lgnb_sm.storage import archive


def simulated(rows, columns, r=2.0, level=1.0):
    rng = np.random.default_rng(1)
    eta = rng.normal(0, 0.4, (rows, 1)) + rng.normal(level, 0.7, columns)
    eta += rng.standard_normal((rows, 2)) @ rng.normal(0, 0.6, (2, columns))
    return rng.negative_binomial(r, r / (r + np.exp(eta))), eta, rng.random(eta.shape) < 0.1


@pytest.fixture(scope="module")
def mites():
    return lgnb_sm.datasets.load("soil_mites").iloc[:, :35]


@pytest.fixture(scope="module")
def mask(mites):
    return np.random.default_rng(1).random(mites.shape) < 0.1


@pytest.fixture(scope="module")
def fitted(mites, mask):
    return factorize(mites, 2, mask=mask, seed=1)


@pytest.fixture(scope="module")
def sampled(mites, mask):
    with pytest.warns(ConvergenceWarning, match="Raise draws= above 60"):
        return factorize(mites, 2, method="gibbs", mask=mask, seed=1, draws=60, burn=60, chains=2)


def test_masked_cells_and_each_dispersion_are_recovered():
    r = np.tile([0.7, 8.0], 30)
    counts, eta, mask = simulated(300, 60, r)
    res = factorize(counts, 2, mask=mask, seed=1)
    assert res.converged
    assert np.corrcoef(res.predict("linear")[mask], eta[mask])[0, 1] > 0.95
    lower, upper = res.mean_interval()
    assert 0.92 < ((lower < np.exp(eta)) & (np.exp(eta) < upper)).mean() < 0.98
    table = res.dispersion()
    assert ((table.lower < 1 / r) & (1 / r < table.upper)).sum() >= stats.binom.ppf(1e-3, 60, 0.95)


def test_held_out_likelihood_chooses_the_rank():
    counts, _, mask = simulated(120, 40)
    fits = [factorize(counts, rank, mask=mask, seed=1) for rank in (0, 1, 2, 5)]
    none, one, two, five = (res.heldout_llf for res in fits)
    assert none + 10 < one < two - 10 and five < two + 2


def test_factors_without_support_are_zero():
    res = factorize(np.full((10, 8), 5), 2, seed=1)
    assert not res.loadings.any() and "no support to 2 factor" in str(res.summary())
    # With a flat prior on its log, a Poisson mean is gamma given its column total.
    assert_allclose(res.predict(), np.exp(special.digamma(50)) / 10, rtol=0.01)


@pytest.mark.parametrize("level", [1, 8])
def test_a_column_of_next_to_nothing_is_not_put_down_to_dispersion(level):
    counts = simulated(60, 40, level=level)[0]
    counts[:, :2], counts[0, 1] = 0, 1
    assert (factorize(counts, 2, seed=1).predict()[:, :2].sum(axis=0) < 3).all()


def test_the_rotation_is_identified(fitted, mites, mask):
    scores, loadings = fitted.scores, fitted.loadings
    assert list(loadings.index) == list(mites.columns)
    assert_allclose(scores.T @ scores / 70, np.eye(2), atol=1e-10)
    assert_allclose([*scores.mean(), *loadings.mean(), fitted.row_effects.mean()], 0, atol=1e-10)
    margins = np.add.outer(fitted.row_effects.to_numpy(), fitted.column_effects.to_numpy())
    assert_allclose(np.log(fitted.predict()), margins + scores @ loadings.T, atol=1e-10)
    turned = factorize(mites.iloc[::-1, ::-1], 2, mask=mask[::-1, ::-1], seed=2)
    assert_allclose(turned.loadings.loc[loadings.index], loadings, atol=0.01)


@given(st.integers(0, 1000), st.integers(1, 3))
def test_axes_depend_only_on_the_log_means(seed, rank):
    rng = np.random.default_rng(seed)
    left, right, mix = (rng.standard_normal((rows, rank)) for rows in (9, 6, rank))
    axes, other = (
        Axes.of(left, right, rank),
        Axes.of(left @ mix, right @ np.linalg.inv(mix).T, rank),
    )
    assert_allclose(axes.log_means(slice(None)), left @ right.T, atol=1e-9)
    for first, second in zip(axes, other, strict=True):
        assert_allclose(first, second, atol=1e-7)


@pytest.mark.parametrize("family", ["lgnb", "poisson"])
def test_statistics_match_scipy(family, mites, mask):
    res, y = factorize(mites.to_numpy(), 1, family, mask=mask, seed=1), mites.to_numpy()

    def at(mean):
        alpha = res.alpha
        return (
            stats.nbinom(1 / alpha, 1 / (1 + alpha * mean)) if alpha.any() else stats.poisson(mean)
        )

    model, seen = at(res.predict()), ~mask
    assert (res.nobs, res.n_heldout) == (seen.sum(), mask.sum())
    assert_allclose(res.llf, model.logpmf(y)[seen].sum())
    assert_allclose(res.deviance, 2 * (at(y).logpmf(y) - model.logpmf(y))[seen].sum())
    assert_allclose(res.pearson_chi2, ((y - model.mean()) ** 2 / model.var())[seen].sum())
    assert_allclose(res.pearson_chi2, np.nansum(res.resid() ** 2))
    assert_allclose(res.mad, np.abs(y - model.mean())[seen].mean())
    assert_allclose(res.expected_zeros, model.pmf(0)[seen].sum())
    assert_allclose(res.predict("prob_zero"), model.pmf(0), atol=1e-12)
    assert_allclose(res.predict("var", rows=[3, 1]), model.var()[[3, 1]])


def test_every_form_of_a_table_gives_one_fit(mites, mask):
    y, mask = mites.to_numpy()[:20, :8], mask[:20, :8]
    frame, wanted = pd.DataFrame(y), factorize(y, 1, mask=mask, seed=1).predict()
    for counts, flags in [
        (sparse.coo_matrix(y), sparse.csc_array(mask)),
        (np.where(mask, -1.5, y), mask.astype(int)),
        (np.ma.masked_array(y, mask), None),
        (frame.astype("Int64").mask(mask), None),
        (frame.astype(pd.SparseDtype(int, 0)), pd.DataFrame(mask).iloc[::-1, ::-1]),
    ]:
        assert_allclose(factorize(counts, 1, mask=flags, seed=1).predict(), wanted, rtol=1e-9)


def test_a_sparse_table_is_never_dense_and_threads_change_nothing():
    counts = sparse.csr_array(np.random.default_rng(1).poisson(0.002, (1200, 1000)))
    with pytest.warns(ConvergenceWarning, match="not converged in 0 iterations"):
        threaded = factorize(counts, 0, seed=1, maxiter=0, n_jobs=2)
        tracemalloc.start()
        res = factorize(counts, 0, seed=1, maxiter=0)
    text, peak = str(res.summary()), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 1200 * 1000 / 2 and "not converged" in text and not res.converged
    assert_array_equal(threaded.row_effects, res.row_effects)


def test_empty_and_wholly_masked_rows_and_columns():
    counts, _, mask = simulated(40, 15)
    counts[0], counts[:, 0], mask[1], mask[:, 1] = 0, 0, True, True
    res = factorize(counts, 2, mask=mask, seed=1)
    assert res.converged and np.isfinite(res.predict()).all() and np.isfinite(res.heldout_llf)
    assert res.predict().sum(axis=1).argmin() == res.predict().sum(axis=0).argmin() == 0
    assert "2 row(s) have no count" in str(res.summary())


def test_new_rows():
    counts, eta, mask = simulated(160, 50)
    frame = pd.DataFrame(counts).add_prefix("w")
    res = factorize(frame[:120], 2, seed=1)
    assert_allclose(res.transform(frame[:5]), res.scores[:5], atol=0.01)
    new = res.apply(frame.iloc[120:, ::-1], mask[120:, ::-1])
    assert new.converged and new.loadings.equals(res.loadings) and new.scores.index[0] == 120
    assert new.heldout_llf == res.apply(counts[120:], mask[120:]).heldout_llf
    assert np.corrcoef(np.ravel(new.predict("linear")), eta[120:].ravel())[0, 1] > 0.95
    assert np.isfinite(res.transform(np.zeros((1, 50)))).all()
    with pytest.raises(ValueError, match=r"lacks the column.*'w0'"):
        res.transform(frame.iloc[:, 1:])
    with pytest.raises(ValueError, match="49 columns, but the fit has 50"):
        res.transform(counts[:, 1:])


def test_gibbs_agrees_with_vb(sampled, fitted, mites, mask):
    def correlation(a, b):
        return np.corrcoef(np.ravel(a), np.ravel(b))[0, 1]

    assert not sampled.converged
    assert correlation(sampled.predict("linear"), fitted.predict("linear")) > 0.98
    assert correlation(sampled.transform(mites, mask), sampled.scores) > 0.98
    assert abs(sampled.heldout_llf / fitted.heldout_llf - 1) < 0.05


def test_simulated_tables_have_the_fitted_zeros(fitted, mask):
    tables = np.array([fitted.simulate(seed) for seed in range(20)])
    zeros = (tables == 0)[:, ~mask].sum(axis=1)
    assert abs(zeros.mean() - fitted.observed_zeros) < 3 * zeros.std()
    assert_array_equal(fitted.simulate(0, as_sparse=True).toarray(), tables[0])


def test_priors_are_used(mites):
    res = factorize(mites, 0, priors=Priors(r=Gamma(1e6, 1e6 / 4), coef=Normal(0, 1)), seed=1)
    assert_allclose(res.alpha, 0.25, rtol=0.01)


@pytest.mark.parametrize("name", ["fitted", "sampled"])
def test_saving_and_plots(name, request, mites):
    res = request.getfixturevalue(name)
    for remove_data in False, True:
        res.save(stream := io.BytesIO(), remove_data)
        again = lgnb_sm.load(stream)
        assert str(again.summary()) == str(res.summary())
        assert again.predict().equals(res.predict()) and again.simulate(1).equals(res.simulate(1))
        assert again.transform(mites[:2]).equals(res.transform(mites[:2]))
        assert again.mean_interval(rows=0)[0].equals(res.mean_interval(rows=[0])[0])
    with pytest.raises(ValueError, match="remove_data"):
        again.resid()
    bare = copy.copy(res)
    bare.remove_data()
    assert str(bare.summary()) == str(res.summary()) and res.resid().shape == mites.shape
    with pytest.raises(ValueError, match="remove_data"):
        bare.resid()
    assert pickle.loads(pickle.dumps(res)).llf == res.llf
    assert_allclose(res.plot_ordination().axes[0].collections[0].get_offsets(), res.scores)
    assert_allclose(res.plot_dispersion().axes[0].lines[0].get_ydata(), res.alpha)
    pyplot.close("all")


@pytest.mark.parametrize(
    ("part", "key", "change"),
    [
        ("axes", "loadings", lambda x: x[1:]),
        ("axes", "scores", lambda x: x * np.nan),
        ("normal", "row_cov", lambda x: -x),
        ("counts", "columns", lambda x: x + 35),
        ("statistics", "llf", str),
    ],
)
def test_a_damaged_file_is_refused(fitted, part, key, change):
    fitted.save(stream := io.BytesIO())
    content = archive.read(stream)
    content[part][key] = change(content[part][key])
    archive.write(stream := io.BytesIO(), content)
    with pytest.raises(ValueError, match="damaged"):
        lgnb_sm.load(stream)


@pytest.mark.parametrize(
    ("value", "fault"), [(-1, "negative"), (0.5, "fractional"), (np.inf, "infinite")]
)
def test_a_bad_count_names_its_column(mites, value, fault):
    frame = mites.astype(float)
    frame.loc[3, "HPAV"] = value
    with pytest.raises(ValueError, match=f"Column 'HPAV' is {fault}"):
        factorize(frame, 2)
    with pytest.raises(ValueError, match=f"Column 2 is {fault}"):
        factorize(sparse.csr_array(frame.to_numpy()), 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rank": 35}, "rank=35 is too large.*at most 34"),
        ({"rank": 1.5}, "rank must be a whole number"),
        ({"counts": np.zeros((5, 4))}, "all zeros"),
        ({"counts": np.arange(5)}, "rows and columns"),
        ({"counts": pd.DataFrame({"site": ["a", "b"], "n": [1, 2]})}, "'site' holds text"),
        ({"mask": np.ones((70, 35), bool)}, "all masked"),
        ({"mask": np.ones((35, 70), bool)}, "mask has shape"),
        ({"mask": np.full((70, 35), 0.1)}, "only True"),
        ({"family": "nb1"}, "family must be one of"),
        ({"method": "gibbs", "counts": sparse.eye_array(400)}, "Use method='vb'"),
        ({"priors": Priors(coef=ARD())}, "Normal or Flat"),
        ({"priors": Priors(r=Gamma()), "family": "poisson"}, "has no r"),
        ({"draws": 10}, "no option 'draws'"),
    ],
)
def test_bad_calls(mites, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        factorize(**{"counts": mites, "rank": 2} | options)
