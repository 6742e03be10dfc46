"""Absorbed effects on partitions, against the same fit in memory."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lgnb_sm
import lgnb_sm.formula.api as smf


@pytest.fixture(autouse=True)
def one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.fixture(scope="module")
def data():
    """With levels of only zeros, singletons, and missing labels, in no order."""
    rng = np.random.default_rng(2)
    unit, year, x = rng.integers(90, size=400), rng.integers(5, size=400), rng.normal(size=400)
    y = rng.poisson(np.exp(0.4 * x + rng.normal(0, 1.2, 90)[unit]) * rng.gamma(2, 0.5, 400))
    columns = {"y": y, "x": x, "year": year, "state": unit // 3, "w": rng.integers(1, 3, 400)}
    frame = pd.DataFrame(columns | {"unit": [f"u{g}" for g in unit]})
    return frame.assign(unit=frame.unit.mask(frame.index % 97 == 5))


@pytest.mark.parametrize(
    ("family", "formula", "model", "options"),
    [
        (
            "poisson",
            "y ~ x | unit + year",
            {},
            {"cov_type": "cluster", "cov_kwds": {"groups": "state"}},
        ),
        ("negativebinomial", "y ~ x + i(year, ref=2)", {"absorb": ["unit"]}, {}),
        ("poisson", "I(y / 3) ~ x | state^year", {"weights": "w"}, {}),
        ("poisson", "y ~ 1 | unit + year", {"freq_weights": "w"}, {"method": "quasi"}),
    ],
)
def test_equal_to_the_fit_in_memory(data, family, formula, model, options, tmp_path):
    frame = dd.from_pandas(data, npartitions=3)
    ours, memory = (getattr(smf, family)(formula, d, **model).fit(**options) for d in (frame, data))
    assert ours.converged and ours.notes == memory.notes
    assert_allclose([ours.params, ours.bse], [memory.params, memory.bse], rtol=1e-6)
    for name in ("nobs", "df_resid", "llf", "llnull", "aic", "deviance"):
        assert_allclose(getattr(ours, name), getattr(memory, name), rtol=1e-7)
    assert_allclose(ours.fittedvalues.compute(), memory.fittedvalues, rtol=1e-5)
    for name, effects in memory.absorbed_effects.items():
        assert_allclose(ours.absorbed_effects[name][effects.index], effects, atol=1e-5)
    assert str(ours.summary()).split()[-60:] == str(memory.summary()).split()[-60:]
    ours.save(tmp_path / "fit")
    new = data.loc[memory.fittedvalues.index]
    assert_allclose(lgnb_sm.load(tmp_path / "fit").predict(new), memory.fittedvalues, rtol=1e-5)
    lazy = ours.predict(dd.from_pandas(new, npartitions=2))
    assert_allclose(lazy.compute(), memory.fittedvalues, rtol=1e-5)


def test_what_cannot_be_estimated_is_named(data):
    frame = dd.from_pandas(data, npartitions=2)
    with pytest.raises(ValueError, match="explain 'state'"):
        smf.poisson("y ~ x + state | unit", frame)
    with pytest.raises(ValueError, match="dispersion="):
        smf.negativebinomial("y ~ x | unit", frame, dispersion="~ x")
    with pytest.raises(ValueError, match="Dask"):
        smf.poisson("y ~ x | unit", frame).fit().get_prediction(data[:3]).summary_frame()
