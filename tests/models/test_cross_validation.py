"""A fold is the model built from the other rows, and the scikit-learn estimator is the model."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.compose import make_column_transformer
from sklearn.linear_model import PoissonRegressor
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.utils.estimator_checks import check_estimator
from support import simulate

import lgnb_sm
import lgnb_sm.formula.api as smf
from lgnb_sm.sklearn import CountRegressor

DATA = simulate(4).assign(
    half=np.arange(300) % 2, area=np.arange(300) % 6, w=1 + np.arange(300) % 3
)
CHAIN = np.eye(6, k=1) + np.eye(6, k=-1)


@pytest.mark.parametrize(
    ("kind", "formula", "options"),
    [
        ("negativebinomial", "y ~ cr(x, df=4, constraints='center') + f", {"exposure": "e"}),
        ("poisson", "y ~ I(x > x.median()) + offset(np.log(e))", {"freq_weights": "w"}),
        ("poisson", "y ~ s(x, k=5)", {}),
        ("poisson", "y ~ x | f", {"weights": "e"}),
        ("poisson", "y ~ x + (1 | area)", {}),
        ("poisson", "y ~ x", {"spatial": lgnb_sm.CAR(CHAIN, "area"), "groups": "f"}),
        ("zero_inflated", "y ~ x | x", {}),
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_a_fold_is_a_fit_to_the_other_rows(kind, formula, options):
    build, wanted = getattr(smf, kind), []
    for half in (0, 1):
        res = build(formula, DATA, subset=DATA.half != half, **options).fit("mle")
        wanted.append(res.score_predictions(DATA[DATA.half == half]))
    found = lgnb_sm.cross_validate(build(formula, DATA, **options), 2, "half", 0, method="mle")
    assert_allclose(found.sort_values("mae"), pd.DataFrame(wanted).sort_values("mae"), rtol=1e-6)


def test_threads_and_arrays_change_nothing():
    model = smf.hurdle("y ~ x", DATA, exposure="e")
    arrays = lgnb_sm.Hurdle(model.endog, model.exog, exposure=DATA.e.to_numpy())
    wanted = lgnb_sm.cross_validate(model, 3, seed=1, n_jobs=1)
    assert_allclose(lgnb_sm.cross_validate(arrays, 3, seed=1, n_jobs=2), wanted)


@pytest.mark.parametrize(("formula", "lost"), [("y ~ f", 1), ("y ~ bs(x, df=4)", 2)])
def test_what_a_fold_never_saw_does_not_end_the_run(formula, lost):
    rows = DATA.assign(f=DATA.f.mask(DATA.index == DATA.y.idxmax(), "rare"))
    with pytest.warns(UserWarning, match="were not scored"):
        found = lgnb_sm.cross_validate(smf.poisson(formula, rows), 5, seed=0)
    assert np.isfinite(found).all(axis=None)
    assert lost <= sum(found.attrs["unscored"]) == 300 - sum(found.attrs["scored"]) < 10


def test_bad_folds():
    model = smf.poisson("y ~ x", DATA)
    with pytest.raises(ValueError, match=r"4 folds.*'f' has only 3 group\(s\) in its 300 row"):
        lgnb_sm.cross_validate(model, 4, "f")
    with pytest.raises(ValueError, match="at least 2"):
        lgnb_sm.cross_validate(model, 1)
    with pytest.raises(TypeError, match=r"res\.model"):
        lgnb_sm.cross_validate(model.fit())


def test_a_pipeline_with_every_dummy_matches_scikit_learn():
    def predictions(regressor):
        encode = make_column_transformer((OneHotEncoder(), ["f"]), ("passthrough", ["x"]))
        steps = make_pipeline(encode, regressor)
        weights = {f"{steps.steps[-1][0]}__sample_weight": DATA.e}
        return steps.fit(DATA, DATA.y / DATA.e, **weights).predict(DATA)

    wanted = predictions(PoissonRegressor(alpha=0, tol=1e-10))
    assert_allclose(predictions(CountRegressor("poisson")), wanted, rtol=1e-5)


def test_a_search_carries_the_exposure():
    grid = {"family": ["poisson", "nb2"], "formula": ["y ~ 1", "x + f"]}
    search = GridSearchCV(CountRegressor(exposure="e"), grid, cv=2, error_score="raise")
    best = search.fit(DATA[["x", "f", "e"]], DATA.y).best_estimator_
    kind = smf.poisson if best.family == "poisson" else smf.negativebinomial
    wanted = kind("y ~ x + f", DATA, exposure="e").fit().predict()
    assert_allclose(best.predict(DATA[["x", "f", "e"]]), wanted)


@pytest.mark.filterwarnings("ignore")
def test_the_estimator_checks():
    found = check_estimator(CountRegressor(), on_fail=None)
    assert {c["check_name"]: c["exception"] for c in found if c["status"] == "failed"} == {}
    assert sum(check["status"] == "passed" for check in found) > 40
