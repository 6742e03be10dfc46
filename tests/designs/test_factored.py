"""Factors held as codes give what they give written out."""

import io
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse
from support import simulate

import lgnb_sm
import lgnb_sm.formula.api as smf
from lgnb_sm.designs import Factored
from lgnb_sm.inputs.formulas import coded

DATA = simulate(0, 600).assign(
    h=lambda d: pd.Categorical(d.index // 100), year=lambda d: 2000 + d.x
)
FORMULAS = [
    "x + C(g) + h",
    "0 + C(g) + year",
    "C(g, Sum) * year + center(e)",
    "f * h + np.log(e):C(g)",
    "C(g) + h:center(x)",
]


def both(monkeypatch, make):
    dense = make()
    monkeypatch.setattr(coded, "pays", lambda *_: True)
    found = make()
    assert isinstance(getattr(found, "model", found).sample.designs[0], Factored)
    return found, dense


@given(st.integers(0, 999), st.sampled_from(FORMULAS))
def test_the_algebra_is_that_of_the_matrix(seed, formula):
    with pytest.MonkeyPatch.context() as patch:
        design, dense = (
            m.sample.designs[0] for m in both(patch, lambda: smf.poisson(f"y ~ {formula}", DATA))
        )
    rng, matrix = np.random.default_rng(seed), dense.columns()
    b, v, some = (
        rng.normal(size=(2, design.width)),
        rng.normal(size=(2, 600)),
        rng.random(design.width) < 0.7,
    )
    sums = sparse.random_array((4, 600), density=0.2, random_state=rng, format="csr")
    pairs = [
        (design.times(b), b @ matrix.T),
        (design.transposed_times(v), v @ matrix),
        (design.gram(v[0]), (matrix.T * v[0]) @ matrix),
    ]
    pairs += [
        (design.summed_by(sums), sums @ matrix),
        (design.take(v[1] > 0).selected(np.flatnonzero(some)).columns(), matrix[v[1] > 0][:, some]),
    ]
    for found, expected in pairs:
        assert_allclose(found, expected, atol=1e-12 * np.abs(expected).max())


@pytest.mark.core
@pytest.mark.parametrize("formula", FORMULAS)
def test_results_are_those_of_the_matrix(formula, monkeypatch):
    robust = {"cov_type": "cluster", "cov_kwds": {"groups": DATA.index % 97}}
    res, dense = both(
        monkeypatch,
        lambda: smf.negativebinomial(f"y ~ {formula}", DATA, exposure="e").fit(**robust),
    )
    assert list(res.params.index) == list(dense.params.index) and res.df_model == dense.df_model
    assert_allclose(
        [*res.params, *res.bse, res.llf], [*dense.params, *dense.bse, dense.llf], rtol=1e-5
    )
    assert_allclose(res.model.exog, dense.model.exog)
    assert_allclose(res.get_margeff().margeff_se, dense.get_margeff().margeff_se, rtol=1e-4)
    res.save(stream := io.BytesIO())
    assert_allclose(lgnb_sm.load(stream).predict(DATA[::-7]), dense.fittedvalues[::-7], rtol=1e-6)


@pytest.mark.parametrize(("kind", "method"), [("lgnb", "vb"), ("lgnb", "gibbs"), ("hurdle", "mle")])
def test_other_fitters_take_codes(kind, method, monkeypatch):
    res, dense = both(
        monkeypatch, lambda: getattr(smf, kind)("y ~ x + h", DATA).fit(method, seed=1)
    )
    error = 4 * np.hypot(res.mcse, dense.mcse) if method == "gibbs" else 0.02 * dense.bse
    assert (np.abs(res.params - dense.params) < error).all()


@pytest.mark.core
def test_collinear_columns_and_empty_cells(monkeypatch):
    data = DATA[(DATA.f != "b") | (DATA.h != 3)]
    with pytest.warns(UserWarning, match="empty cells"):
        res, dense = both(monkeypatch, lambda: smf.poisson("y ~ f * h", data).fit())
    assert_allclose(res.predict(DATA), dense.predict(DATA))
    with pytest.raises(ValueError, match=r"'twice' is collinear with 'C\(g\)\[T.1\]'"):
        smf.poisson("y ~ C(g) + twice", DATA.assign(twice=2.0 * (DATA.g == 1)))


def test_a_large_factor_is_never_written_out():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {
            "y": rng.poisson(2, 100_000),
            "x": rng.normal(size=100_000),
            "id": rng.integers(400, size=100_000),
        }
    )
    tracemalloc.start()
    res = smf.poisson("y ~ x + C(id)", data).fit(cov_type="HC1")
    text, predicted = str(res.summary()), res.predict(data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (
        peak < 100_000 * 400 * 8 / 4
        and len(text.splitlines()) < 50
        and "(389 more of C(id))" in text
    )
    assert_allclose(predicted.groupby(data.id).sum(), data.y.groupby(data.id).sum())


def test_narrow_integer_codes_do_not_overflow():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {
            name: pd.Categorical(rng.integers(size, size=30_000))
            for name, size in (("a", 100), ("b", 5))
        }
    )
    data["y"] = rng.poisson(2, 30_000)
    res = smf.poisson("y ~ a * b", data).fit()
    assert_allclose(
        res.fittedvalues, data.groupby(["a", "b"], observed=True).y.transform("mean"), rtol=1e-6
    )
