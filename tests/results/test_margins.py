import numpy as np
import pytest
import statsmodels.formula.api as stock
from numpy.testing import assert_allclose
from support import KINDS, fit_kind, simulate

import lgnb_sm.formula.api as smf

OPTIONS = [
    {"at": at, "method": m}
    for at in ("overall", "mean", "median")
    for m in ("dydx", "eyex", "dyex", "eydx")
]
OPTIONS += [{"at": "zero"}, {"dummy": True}, {"count": True}, {"at": "mean", "atexog": {1: 2.0}}]


@pytest.mark.core
@pytest.mark.parametrize("options", OPTIONS, ids=str)
@pytest.mark.parametrize("kind", ["poisson", "negativebinomial"])
def test_against_statsmodels(bio, kind, options):
    d, formula = (
        bio.assign(woman=1.0 * (bio.fem == "Women"), phd=bio.phd + 0.001),
        "art ~ phd + woman + kid5",
    )
    res = getattr(smf, kind)(formula, d).fit()
    theirs = (
        getattr(stock, kind)(formula, d).fit(res.params.to_numpy(), disp=0).get_margeff(**options)
    )
    ours = res.get_margeff(**options)
    assert_allclose(ours.margeff, theirs.margeff, rtol=1e-4, atol=1e-9)
    assert_allclose(ours.margeff_se, theirs.margeff_se, rtol=1e-3, atol=1e-9)
    with np.errstate(invalid="ignore"):  # statsmodels divides 0 by 0 at a median of zero
        columns = list(theirs.summary_frame())
    assert list(ours.summary_frame()) == columns


@pytest.mark.parametrize("kind", KINDS)
def test_against_differences_of_predict(kind):
    d = simulate(0, 200)
    res = fit_kind(kind, d)
    d, table = d.loc[res.fittedvalues.index], res.get_margeff().summary_frame()
    slope = (
        res.predict(d.assign(x=d.x + 1e-5)) - res.predict(d.assign(x=d.x - 1e-5))
    ).mean() / 2e-5
    change = (res.predict(d.assign(f="b")) - res.predict(d.assign(f="a"))).mean()
    found = table.loc[["x", "f[T.b]"]]
    # A posterior's effects use a subset of at least a thousand draws.
    allowed = 4 * found["Std. Err."] / np.sqrt(1000) if hasattr(res, "draws") else 1e-6
    assert (np.abs(found["dy/dx"] - [slope, change]) < allowed).all()
    assert "Discrete changes" in str(res.get_margeff().summary())


@pytest.mark.core
@pytest.mark.parametrize(
    "terms",
    ["x + I(x**2) + f", "x * f", "bs(x, df=4, lower_bound=-9, upper_bound=9) + f", "0 + f + x"],
)
def test_a_variable_in_several_columns_gets_one_total_effect(terms):
    d = simulate(1)
    res = smf.hurdle(f"y ~ {terms}", d, hurdle="~ x", exposure="e").fit()
    effects = res.get_margeff().summary_frame()["dy/dx"]
    slope = (res.predict(d.assign(x=d.x + 1e-5)) - res.predict(d.assign(x=d.x - 1e-5))) / 2e-5
    assert sorted(effects.index) == ["f[T.b]", "f[T.c]", "x"]
    assert effects["x"] == pytest.approx(slope.mean(), rel=1e-4)
    assert effects["f[T.c]"] == pytest.approx(
        (res.predict(d.assign(f="c")) - res.predict(d.assign(f="a"))).mean()
    )
    assert_allclose(
        res.get_margeff("all").margeff[:, list(effects.index).index("x")], slope, 1e-3, 1e-5
    )


def test_a_step_in_a_variable_adds_nothing_to_its_slope(bio):
    res = smf.poisson("art ~ ment + I(ment > 0)", bio).fit()
    assert res.get_margeff().margeff == pytest.approx(res.params["ment"] * res.fittedvalues.mean())


def test_delta_method_agrees_with_the_draws():
    d = simulate(2, 2000).assign(y=lambda d: d.y * (d.g > 3))
    model = smf.zero_inflated("y ~ x + f", d, family="nb2", inflation="~ x", exposure="e")
    by_ml, by_draws = (
        res.get_margeff() for res in (model.fit(), model.fit("mh", seed=1, progress=False))
    )
    assert_allclose(by_ml.margeff_se, by_draws.margeff_se, rtol=0.1)
