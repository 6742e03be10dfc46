"""Absorbed effects, PPML, weights and clusters, against R, dummies and statsmodels."""

import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize
from support import dataset, reference, simulate

import lgnb_sm
import lgnb_sm.formula.api as smf
from lgnb_sm.inference.algebra import flat

KNOWN = reference("absorbed")


def panel(seed, rows=240, parts=1, level=1.5):
    """Unbalanced, and in ``parts`` sets of firms and years that share no row."""
    rng = np.random.default_rng(seed)
    part, x = rng.integers(parts, size=rows), rng.normal(size=rows)
    firm, year = (
        rng.geometric(0.3, rows).clip(1, 7) + 10 * part,
        rng.integers(3, size=rows) + 3 * part,
    )
    mean = np.exp(level + 0.3 * x + np.sin(firm) / 2 + np.cos(year) / 3)
    data = pd.DataFrame(
        {"y": rng.negative_binomial(3, 3 / (3 + mean)), "x": x, "firm": firm, "year": year}
    )
    return data.assign(
        z=rng.normal(size=rows) + firm,
        third=rng.integers(3, size=rows),
        w=rng.uniform(0.5, 2, rows),
    )


def dummies(data, factors):
    """A design of full rank with x and z last."""
    design = pd.get_dummies(data[factors].astype(str), dtype=float).to_numpy()
    vectors, sizes, _ = np.linalg.svd(design, full_matrices=False)
    return np.column_stack([vectors[:, sizes > 1e-8], data.x, data.z])


@pytest.mark.core
@pytest.mark.parametrize("name", KNOWN)
def test_r_with_dummies(name):
    known = KNOWN[name]
    model = eval(
        known["call"][:-1] + ", data=data)", {**vars(smf), "data": dataset(name.split("_")[0])}
    )
    res = model.fit(cov_type="HC0" if known["llf"] is None else None)
    assert (
        res.converged and res.nobs == known["nobs"] and list(res.params.index[:2]) == known["terms"]
    )
    assert_allclose(
        res.params,
        known["coef"] + [known["alpha"]] * ("alpha" in known)
        if "alpha" in known
        else known["coef"],
        atol=1e-6,
    )
    assert_allclose(res.llf, known["llf"] or np.nan, atol=1e-4)
    assert "nan" not in str(res.summary())
    errors = {"se": {}, "se_hc0": {"cov_type": "HC0"}}
    for key in set(errors) & set(known):
        assert_allclose(model.fit(**errors[key]).bse, known[key], rtol=1e-5)
    for ways, expected in known.get("se_cluster_uncorrected", {}).items():
        keywords = {"groups": ways.replace(" ", "").split("+"), "use_correction": False}
        assert_allclose(model.fit(cov_type="cluster", cov_kwds=keywords).bse, expected, rtol=1e-5)


FAMILIES = [
    ("Poisson", {}, "mle"),
    ("Poisson", {}, "quasi"),
    ("NegativeBinomial", {}, "mle"),
    ("NegativeBinomial", {"loglike_method": "nb1"}, "mle"),
    ("LGNB", {}, "mle"),
]


@settings(max_examples=20)
@given(
    st.integers(0, 999),
    st.integers(1, 2),
    st.integers(1, 3),
    st.sampled_from(FAMILIES),
    st.sampled_from(["nonrobust", "HC1"]),
)
def test_absorbing_equals_dummies(seed, parts, count, family, cov_type):
    (kind, options, method), factors, data = (
        family,
        ["firm", "year", "third"][:count],
        panel(seed, parts=parts),
    )
    kind = getattr(lgnb_sm, kind)
    res = kind.from_formula("y ~ x + z", data, absorb=factors, **options).fit(
        method, cov_type=cov_type
    )
    data = data.loc[res.fittedvalues.index]
    full = kind(data.y, design := dummies(data, factors), **options).fit(method, cov_type=cov_type)
    own = slice(design.shape[1] - 2, None)
    assert res.converged and res.df_resid == full.df_resid and res.df_model == full.df_model
    assert_allclose(
        [*res.params, *res.bse[:2]],
        [*full.params.iloc[own], *full.bse.iloc[own][:2]],
        rtol=1e-3,
        atol=1e-5,
    )
    assert_allclose(
        [res.aic, res.bic, res.deviance], [full.aic, full.bic, full.deviance], rtol=1e-5
    )
    assert_allclose(res.predict(data), full.fittedvalues, rtol=1e-4)


def test_conjugate_gradients_equal_the_factorisation(monkeypatch):
    def fit():
        return smf.negativebinomial("y ~ x + z | firm + year + third", panel(0, parts=2)).fit(
            cov_type="HC0"
        )

    direct = fit()
    monkeypatch.setattr(flat, "_DIRECT_UP_TO", 0)
    res = fit()
    assert_allclose(
        [*res.params, *res.bse, *res.fittedvalues],
        [*direct.params, *direct.bse, *direct.fittedvalues],
        rtol=1e-6,
    )
    assert res.df_resid <= direct.df_resid and any("upper bound" in note for note in res.notes)


@pytest.mark.filterwarnings("ignore:Separation")
@given(st.integers(0, 999))
def test_separated_rows_are_those_of_a_linear_programme(seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {"a": rng.integers(14, size=60), "b": rng.integers(14, size=60), "x": rng.normal(size=60)}
    )
    data["y"], data["z"] = rng.poisson(3, 60) * (rng.random(60) < 0.6), 0.0
    data.loc[data.index[data.y == 0][:3], "z"] = rng.choice([1, 2, -1], 3)
    design, zero = dummies(data, ["a", "b"]), (data.y == 0).to_numpy()
    k, m = design.shape[1], zero.sum()
    found = optimize.linprog(
        np.append(np.zeros(k), -np.ones(m)),
        np.hstack([design[zero], np.eye(m)]),
        np.zeros(m),
        np.hstack([design[~zero], np.zeros((60 - m, m))]),
        np.zeros(60 - m),
        [(None, None)] * k + [(0, 1)] * m,
    )
    kept = data.index.difference(data.index[zero][found.x[k:] > 0.5])
    try:
        res = smf.poisson("y ~ x + z | a + b", data).fit()
    except ValueError as error:
        assert "explain" in str(error) or "No regressor" in str(error)
        return
    assert res.converged and list(res.fittedvalues.index) == list(kept)


@pytest.mark.core
def test_what_is_dropped_is_said():
    data = panel(1).assign(y=lambda d: d.y * (d.firm != 7), size=lambda d: 2000 + d.firm)
    res = smf.negativebinomial("y ~ x | firm + year", data).fit()
    assert f"Dropped {(data.firm == 7).sum()} row(s) in 1 level(s) of firm" in res.notes[0]
    with pytest.warns(UserWarning, match="firm = 7, 99"):
        assert res.predict(data.head(3).assign(firm=[1, 7, 99])).isna().tolist() == [
            False,
            True,
            True,
        ]
    with pytest.warns(UserWarning, match="firm = 99"):
        assert res.predict(data.head(2).assign(firm=99)).isna().all()
    with pytest.raises(ValueError, match="explain 'size'"):
        smf.poisson("y ~ x + size | firm", data)
    with pytest.warns(UserWarning, match="no finite estimate of 'ban'"):
        res = smf.poisson("y ~ x + ban | year", data.assign(ban=1.0 * (data.firm == 7))).fit()
    assert list(res.params.index) == ["x"] and res.nobs == (data.firm != 7).sum()
    assert "biased" in smf.negativebinomial("y ~ x | firm^year", data).fit().notes[-1]


@pytest.mark.core
def test_effects_margins_tests_and_saving():
    data = panel(2)
    res, full = (
        smf.poisson(f, data).fit(cov_type="HC0")
        for f in ("y ~ x + z | firm + year", "y ~ 0 + C(firm) + C(year) + x + z")
    )
    effects = res.absorbed_effects
    assert_allclose([*effects["firm"], *effects["year"][1:]], full.params[:-2], atol=1e-6)
    assert_allclose(
        res.get_margeff().summary_frame(),
        full.get_margeff().summary_frame().loc[["x", "z"]],
        rtol=1e-4,
        atol=1e-9,
    )
    small = smf.poisson("y ~ x | firm + year", data).fit()
    plain = res.model.fit()
    assert plain.lr_test(small).statistic == pytest.approx(2 * (res.llf - small.llf))
    design_effect = (res.bse["z"] / plain.bse["z"]) ** 2
    assert res.lr_test(small).statistic == pytest.approx(2 * (res.llf - small.llf) / design_effect)
    assert "Absorbs firm" in str(lgnb_sm.compare([res, full]))
    assert_allclose(res.overdispersion_tests(), full.overdispersion_tests(), rtol=1e-4, atol=1e-9)
    for remove in (True, False):
        res.save(stream := io.BytesIO(), remove_data=remove)
        again = lgnb_sm.load(stream)
        assert str(again.summary()) == str(res.summary()) and again.predict(data).equals(
            res.predict(data)
        )
    assert_allclose(
        again.model.fit(cov_type="cluster", cov_kwds={"groups": "firm"}).params, res.params
    )


@pytest.mark.core
@pytest.mark.parametrize("unit", [1e-9, 1, 1e12])
def test_ppml_is_the_glm_in_any_units(unit):
    data = panel(3).assign(y=lambda d: d.y * d.w)
    model, glm = (
        smf.poisson("y ~ x + z", data.assign(y=data.y * unit * np.pi)),
        smf.glm("y ~ x + z", data, family=sm.families.Poisson()),
    )
    for res, known in (
        (model.fit(cov_type="HC0"), glm.fit(cov_type="HC0")),
        (model.fit("quasi"), glm.fit(scale="X2", tol=1e-13)),
    ):
        assert_allclose([*res.params[1:], *res.bse], [*known.params[1:], *known.bse], rtol=1e-5)
        assert res.deviance == pytest.approx(known.deviance * unit * np.pi, rel=1e-6)
        assert np.isnan([res.llf, res.aic, res.bic]).all() and "PPML" in str(res.summary())
    for call in (model.fit, lambda: model.fit("mh"), lambda: smf.negativebinomial("y ~ x", data)):
        with pytest.raises(ValueError, match=r"'y' is fractional.*'quasi'.*cov_type"):
            call()


@pytest.mark.core
def test_weights_follow_the_glm():
    data = panel(4)
    glm = smf.glm("y ~ x", data, family=sm.families.Poisson(), var_weights=data.w)
    res, known = smf.poisson("y ~ x", data, var_weights="w").fit(), glm.fit(tol=1e-13)
    for name in (
        "params",
        "bse",
        "llf",
        "aic",
        "deviance",
        "pearson_chi2",
        "resid_pearson",
        "nobs",
    ):
        assert_allclose(getattr(res, name), getattr(known, name), rtol=1e-6, atol=1e-6)
    known = glm.fit(cov_type="HC0", tol=1e-13)
    for scale in (1e-6, 1e6):
        res = smf.poisson("y ~ x", data, weights=data.w * scale).fit()
        assert_allclose(
            [*res.params, *res.bse], [*known.params, *known.bse * np.sqrt(240 / 238)], rtol=1e-6
        )
    assert np.isnan(res.aic) and res.cov_type == "HC1" and "nan" not in str(res.summary())
    for call, words in [
        (lambda: res.model.fit("mh"), "posterior fit is not available with weights="),
        (
            lambda: smf.lgnb("y ~ x", data, var_weights="w").fit("gibbs"),
            "posterior fit is not available with var_weights=.*'mle'",
        ),
        (lambda: res.model.fit(cov_type="nonrobust"), "robust"),
        (res.lr_test, "wald_test"),
        (lambda: smf.poisson("y ~ x", data, freq_weights="w"), "weights=.*var_weights="),
    ]:
        with pytest.raises(ValueError, match=words):
            call()


def test_two_way_clusters():
    data = panel(5).assign(a=lambda d: d.index % 30, b=lambda d: d.index // 10)
    known = sm.Poisson.from_formula("y ~ x + z", data).fit(
        disp=0, cov_type="cluster", cov_kwds={"groups": data[["a", "b"]].to_numpy()}
    )
    for groups in (["a", "b"], data[["a", "b"]], data[["a", "b"]].to_numpy(), (data.a, data.b)):
        res = smf.poisson("y ~ x + z", data).fit(cov_type="cluster", cov_kwds={"groups": groups})
        assert_allclose(res.bse, known.bse, rtol=1e-6)
    res = smf.poisson("y ~ x + z + C(year)", data).fit(
        cov_type="cluster", cov_kwds={"groups": ["year", "third"]}
    )
    assert np.linalg.eigvalsh(res.cov_params())[0] > -1e-12
    assert "too few" in res.notes[0] and "repaired" in res.notes[1]


@pytest.mark.parametrize(("kind", "option"), [("zero_inflated", "inflation"), ("hurdle", "hurdle")])
def test_a_bar_gives_the_zero_part(kind, option):
    data, make = simulate(0).assign(y=lambda d: d.y * (d.g > 2)), getattr(smf, kind)
    assert (
        make("y ~ x | e", data)
        .fit()
        .params.equals(make("y ~ x", data, **{option: "~ e"}).fit().params)
    )
    with pytest.raises(ValueError, match="Absorbed effects are not available with"):
        make("y ~ x", data, absorb="f")
