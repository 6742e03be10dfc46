"""How far the default priors move the slopes: the table, the screens, the note and the warning."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special
from support import simulate

import lgnb_sm
import lgnb_sm.formula.api as smf
from lgnb_sm.inference import sensitivity
from lgnb_sm.models.fitting import prior_check, prior_setup
from lgnb_sm.priors import ARD, Gamma, Normal, Priors


def said(results):
    return " ".join(note for note in results.notes if "prior_sensitivity" in note)


def doses(z):
    """Counts and a dose in large units, whose slope is ``z`` standard errors from zero."""
    y = np.tile([14, 20, 26, 11, 29], 12)
    noise = np.random.default_rng(0).normal(0, 0.01, 60)
    x = noise - np.polyval(np.polyfit(y, noise, 1), y)
    x += (y - y.mean()) / y.std() * x.std() * z / np.sqrt(60 - z * z)
    return pd.DataFrame({"y": y, "dose": x / 5, "g": np.arange(60) // 5})


def two_cells(**options):
    data = pd.DataFrame({"y": [3, 5, 4, 1, 2, 0], "x": [0, 0, 0, 1, 1, 1]})
    return smf.poisson("y ~ x", data, **options)


#: Under flat priors, each cell's rate in ``two_cells`` is gamma, with its total as the shape.
MEAN = special.digamma(3) - special.digamma(12)
SD = np.sqrt(special.polygamma(1, [3, 12]).sum())


def test_the_name_stands_for_the_unit_free_priors():
    assert two_cells(priors="unit_free").priors == Priors.unit_free()
    with pytest.raises(ValueError, match="unit_free"):
        two_cells(priors="unitfree")


def test_table_matches_the_closed_form_and_survives_saving(capsys):
    res = two_cells(priors=Priors(coef={"x": Normal(0, 0.1)})).fit("mh", seed=1)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        table = res.prior_sensitivity()
    assert list(table.index) == ["Intercept", "x"] and table["converged"].all()
    exact = (res.params["x"] - MEAN) / SD
    assert table.loc["x", "shift"] == pytest.approx(exact, abs=4 * np.sqrt((1 + exact**2) / 1000))
    assert not said(res) and capsys.readouterr().err == ""

    res.save(whole := io.BytesIO())
    pd.testing.assert_frame_equal(
        lgnb_sm.load(io.BytesIO(whole.getvalue())).prior_sensitivity(), table
    )
    res.save(bare := io.BytesIO(), remove_data=True)
    with pytest.raises(ValueError, match="remove_data"):
        lgnb_sm.load(io.BytesIO(bare.getvalue())).prior_sensitivity()
    res.remove_data()
    pd.testing.assert_frame_equal(res.prior_sensitivity(), table)


def test_unit_free_priors_shift_nothing():
    res = smf.negativebinomial("y ~ x", simulate(1, 60), priors="unit_free").fit("mh", seed=1)
    assert (res.prior_sensitivity()["shift"] == 0).all()


def test_table_says_when_the_refit_did_not_converge(monkeypatch):
    res = smf.negativebinomial("y ~ x", simulate(1, 60)).fit("mh", seed=1)
    refit = prior_check._refit
    monkeypatch.setattr(prior_check, "_refit", lambda *args: refit(*args, draws=20))
    assert not res.prior_sensitivity()["converged"].any()


def test_table_explains_an_improper_unit_free_posterior():
    data = pd.DataFrame({"y": [3, 5, 4, 0, 0, 0], "x": [0, 0, 0, 1, 1, 1]})
    res = smf.poisson("y ~ x", data, priors=Priors(coef=Normal(0, 2))).fit("mh", seed=1)
    with pytest.raises(ValueError, match="no unit-free fit"):
        res.prior_sensitivity()


def test_zero_part_has_rows():
    res = smf.hurdle("y ~ x", simulate(2, 120), family="nb2").fit("mh", seed=1)
    table = res.prior_sensitivity()
    assert list(table.index) == list(res.params.index[:4])
    # The zero part has its own likelihood and keeps its prior.
    assert (table["shift"].iloc[2:].abs() < 4 * np.sqrt(2 / 1000)).all()


@pytest.mark.parametrize(("method", "groups"), [("mh", None), ("vb", None), ("gibbs", "g")])
def test_a_slope_in_large_units_is_warned_of(method, groups):
    data = doses(2.2).assign(dose=lambda d: d.dose / 1000)
    short = {} if method == "vb" else {"draws": 200, "burn": 100}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        res = smf.lognormal_poisson("y ~ dose", data, groups=groups).fit(method, seed=1, **short)
    assert any(issubclass(w.category, UserWarning) and "dose (-" in str(w.message) for w in caught)
    assert "dose" in said(res) and "Intercept" not in said(res)
    assert res.prior_sensitivity().loc["dose", "shift"] < -1


def test_a_smaller_shift_is_only_noted():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        res = smf.lognormal_poisson("y ~ dose", doses(0.8)).fit("vb")
    assert -1 < res.prior_sensitivity().loc["dose", "shift"] < -0.5
    assert "dose" in said(res) and "prior_sensitivity" in res.summary().as_text()


def test_only_priors_left_at_their_default_are_checked():
    def note(**priors):
        model = smf.lognormal_poisson("y ~ dose", doses(0.8), priors=Priors(**priors))
        return said(model.fit("vb"))

    assert "dose" in note(precision=Gamma(1, 0.1))
    assert "dose" in note(coef={"Intercept": Normal(0, 10)})
    assert not note(coef={"dose": Normal(0, 0.1)}) and not note(coef=ARD())


def test_a_clear_case_needs_no_refit(monkeypatch):
    monkeypatch.delattr(prior_check, "_refit")
    assert not said(smf.lognormal_poisson("y ~ x", simulate(3), exposure="e").fit("mh", seed=1))


def test_screen_from_the_maximum_allows_for_skew():
    model = two_cells()
    estimate = np.array([special.digamma(12) - np.log(3), MEAN])
    reference = prior_setup.posterior(model)[0]
    found = sensitivity.from_maximum(
        reference,
        model.maximum,
        model.transform,
        estimate,
        np.array([np.sqrt(special.polygamma(1, 12)), SD]),
    )
    assert_allclose(found.shift, 0, atol=0.03)  # the maximum itself is 0.14 and 0.19 sds away


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.floats(-2, 2), st.floats(1.5, 10))
def test_screen_from_draws_undoes_a_normal_prior(centre, sd):
    """The likelihood is a standard normal at ``centre``, and the prior is N(0, sd)."""
    rng, share = np.random.default_rng(0), sd**2 / (1 + sd**2)
    draws = rng.normal(share * centre, np.sqrt(share), (4000, 1))
    log_ratio, hyper = (draws[:, 0] / sd) ** 2 / 2, rng.normal(size=(4000, 1))
    found = sensitivity.from_draws(draws, log_ratio, hyper, np.array([4000.0]))
    assert abs(found.shift[0] - (share - 1) * centre) <= found.error[0] + 1e-3


def test_screen_from_draws_knows_when_it_cannot_tell():
    draws, hyper = np.random.default_rng(0).normal(size=(2, 2000, 1))
    ess = np.array([2000.0])
    assert np.isinf(sensitivity.from_draws(draws, 8 * draws[:, 0], hyper, ess).error[0])
    assert sensitivity.from_draws(draws, np.zeros(2000), hyper + draws, ess).error[0] > 0.5


def test_screen_from_the_pull_matches_a_refit():
    rng = np.random.default_rng(0)
    design = np.column_stack([np.ones(400), rng.normal(size=(400, 3))])
    y = rng.poisson(np.exp(design @ [0.5, 0.4, 0.0, -0.3]))
    model = lgnb_sm.Poisson(y, design, priors=Priors(coef=Normal(0, 0.1)))
    free = model.with_priors(Priors.unit_free())
    res, other = (m.fit("mh", seed=1, draws=5000, progress=False) for m in (model, free))
    c = np.linalg.solve(model.transform, res.draws.to_numpy().T).T
    posteriors = (prior_setup.posterior(m)[0] for m in (model, free))
    found = sensitivity.from_pull(*posteriors, model.maximum, model.transform, c, c[:, :0], res.ess)
    known = (res.params - other.params) / other.bse
    assert np.abs(known).max() > 1
    assert (np.abs(found.shift - known) < found.error + 4 * res.mcse / other.bse).all()
    assert (found.error < 0.1 + 0.4 * np.abs(known)).all()
