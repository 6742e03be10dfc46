"""Tests of terms, against R's car and against fits of the smaller models."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import dataset, reference, simulate

import lgnb_sm.formula.api as smf

DATA = simulate(1).assign(h=lambda d: np.where(d.e > 1, "u", "v"))


@pytest.mark.filterwarnings("ignore:.*is tested where")
@pytest.mark.parametrize("coding", ["C(kids)", "C(kids, Helmert)"])
@pytest.mark.parametrize("kind", [2, 3])
@pytest.mark.parametrize("test", ["wald", "lr"])
def test_agrees_with_car(test, kind, coding):
    data = dataset("biochemists").assign(kids=lambda d: d.kid5.clip(upper=2))
    res = smf.poisson(f"art ~ fem * {coding} * ment + fem * mar", data).fit()
    found = res.anova(kind, test).rename(lambda name: name.replace(coding, "kids"))
    known = reference("means")[f"{test}_{kind}"]
    assert_allclose(found.statistic[list(known)], list(known.values()), 1e-4)
    assert list(found.df) == [1 + ("kids" in name) for name in found.index]


def test_a_test_at_a_reference_says_so():
    res = smf.poisson("y ~ f * x", DATA).fit()
    with pytest.warns(UserWarning, match="f is tested where x = 0"):
        assert "x = 0" in res.anova(3).attrs["notes"][0]
    with pytest.warns(UserWarning, match="reference level"):
        res.wald_test_terms()


@pytest.mark.parametrize("test", ["wald", "lr"])
def test_type_3_is_the_same_after_absorbing_or_without_an_intercept(test):
    formulas = ("y ~ C(g) + f * h", "y ~ f * h | g", "y ~ 0 + C(g) + C(f, Sum) * h")
    fits = [smf.poisson(formula, DATA).fit() for formula in formulas]
    first, *others = (res.anova(3, test).iloc[-3:] for res in fits)
    for other in others:
        assert_allclose(other, first, 1e-5)


@pytest.mark.parametrize(
    "kind, formula, options",
    [
        ("negativebinomial", "y ~ x{}", {"cov_type": "cluster", "cov_kwds": {"groups": "g"}}),
        ("hurdle", "y ~ x{} | x", {}),
        ("poisson", "y ~ x{} + (1 | g)", {}),
        ("poisson", "y ~ 1{}", {}),
    ],
)
def test_the_likelihood_ratio_is_that_of_the_smaller_fit(kind, formula, options):
    large, small = (
        getattr(smf, kind)(formula.format(f), DATA).fit(**options) for f in (" + f", "")
    )
    known = large.lr_test(small)
    assert_allclose(large.anova(test="lr").loc["f"], [known.statistic, 2, known.pvalue], 1e-4)


def test_a_quasi_likelihood_ratio_is_the_scaled_deviance():
    large, small = (smf.poisson(formula, DATA).fit("quasi") for formula in ("y ~ x + f", "y ~ x"))
    scaled = (small.deviance - large.deviance) / large.scale
    assert_allclose(large.anova(test="lr").statistic["f"], scaled)


@pytest.mark.filterwarnings("ignore")
def test_what_cannot_be_tested_is_nan():
    empty = smf.poisson("y ~ f * h", DATA.query("not (f == 'c' and h == 'v')")).fit()
    with pytest.warns(UserWarning, match="empty cell"):
        assert list(empty.anova(3).statistic.isna()) == [True, True, False]
    assert empty.anova().statistic.notna().all()
    few = smf.poisson("y ~ f", DATA).fit(cov_type="cluster", cov_kwds={"groups": "h"})
    assert few.anova().statistic.isna().all()
