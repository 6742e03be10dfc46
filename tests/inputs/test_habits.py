"""R's spellings work, or are answered with Python's."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lgnb_sm.formula.api as smf
from lgnb_sm.inputs.formulas import engines

pytestmark = pytest.mark.core

RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"x": RNG.uniform(1, 3, 90), "z": RNG.normal(size=90), "y": RNG.poisson(3, 90)})
DATA = DATA.assign(n=RNG.integers(1, 5, 90), b=RNG.integers(2, size=90), c=RNG.integers(2, size=90))


def fit(terms):
    return smf.poisson(f"y ~ {terms}", DATA).fit()


@pytest.mark.parametrize("name", ["log", "log10", "log1p", "exp", "sqrt"])
def test_a_function_needs_no_prefix(name):
    res, expected = fit(f"{name}(x)"), fit(f"np.{name}(x)")
    assert_allclose(res.params, expected.params)
    assert_allclose(res.predict(DATA.head(3)), expected.fittedvalues[:3])


@pytest.mark.parametrize(
    ("terms", "advice"),
    [
        ("factor(b)", "C(b)"),
        ("as.factor(b)", "C(b)"),
        ("ifelse(x > 2, 1, 0)", "np.where"),
        ("is.na(x)", "isna()"),
        ("b %in% c", "isin"),
        ("x^2", "I(x**2)"),
        ("log(x)^2", "I(log(x)**2)"),
        ("(x:z)^2", "**2"),
        ("(0 + x^2 | n)", "I(x**2)"),
        ("I(n^2)", "I(n**2)"),
        ("I(b^2 + c)", "I(b**2 + c)"),
        ("I(n^-1)", "I(n**-1)"),
        ("I(2^n)", "I(2**n)"),
        ("I(n^b)", "I(n**b)"),
        ("I(center(n)^2)", "I(center(n)**2)"),
    ],
)
def test_the_error_gives_the_python_spelling(terms, advice):
    with pytest.raises(ValueError, match=re.escape(advice)):
        fit(terms)


def test_exclusive_or_is_still_logic():
    assert_allclose(fit("I(b ^ c)").llf, fit("I(b != c)").llf)


def test_poly_and_te_follow_the_engine():
    if engines.current().name == "formulaic":
        assert_allclose(fit("poly(x, 2)").llf, fit("x + I(x**2)").llf)
        with pytest.raises(ValueError, match="cross two splines"):
            fit("te(x, z)")
        return
    with pytest.raises(ValueError, match=re.escape("x + I(x**2)")):
        fit("poly(x, 2)")
    with pytest.warns(UserWarning, match="only the product") as caught:
        assert_allclose(fit("te(x, z)").llf, fit("x:z").llf)
    with warnings.catch_warnings(action="error"):
        assert len(fit(str(caught[0].message).split("write ")[1].rstrip(".")).params) == 16
