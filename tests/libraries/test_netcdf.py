"""``to_arviz()`` survives a netCDF file, whatever the names and labels."""

import datetime
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import lgnb_sm.formula.api as smf
from lgnb_sm.results import netcdf

arviz = pytest.importorskip("arviz")
pytestmark = pytest.mark.filterwarnings(
    "ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning"
)
DAYS = pd.date_range("2024-01-01", periods=2)


def read_back(made, folder):
    made.to_netcdf(str(folder / "fit.nc"))
    found = arviz.from_netcdf(str(folder / "fit.nc"))
    assert made["posterior"].equals(found["posterior"])
    return found


@pytest.mark.parametrize(
    "labels",
    [
        DAYS,
        DAYS.tz_localize("Europe/Paris"),
        DAYS.to_period("D"),
        DAYS - DAYS[0],
        pd.interval_range(0, 2),
        pd.CategoricalIndex(["b", "a"]),
        pd.MultiIndex.from_tuples([("a:b", "c"), ("a", "b:c")]),
        pd.MultiIndex.from_arrays([DAYS, [1, 2]]),
        pd.Index([1, "1"]),
        pd.Index([1, 2], "Int64"),
        pd.Index([True, False]),
        pd.Index([2**63, 2**63 + 1]),
        pd.Index([2**70, 2**70 + 1]),
        pd.Index(["é/ß", "a\0b"]),
        pd.Index([b"a", b"\xff"]),
        pd.Index([datetime.date(2024, 1, 1), datetime.date(2024, 1, 2)]),
    ],
)
def test_labels_stay_distinct(labels, tmp_path):
    export = netcdf.Export()
    export.add("posterior", "u", np.ones((1, 3, 2)), export.dimension("level", labels))
    assert len(set(read_back(export.to_arviz(), tmp_path)["posterior"]["level"].values)) == 2


@given(st.lists(st.text() | st.sampled_from(["chain", "a/b", "(a) ", ".", "é" * 200])))
def test_names_are_legal_and_distinct(wanted):
    """By the grammar in netCDF's specification of its file format."""
    names = list(map(netcdf.Export().name, wanted * 2))
    assert len({*names, "chain", "draw"}) == len(names) + 2
    for name in names:
        assert re.fullmatch(r"[\w\x80-\U0010ffff][^/\x00-\x1f\x7f]*(?<! )", name)
        assert len(name.encode()) <= 256


def test_nested_groups_and_names_that_clash(tmp_path):
    rng = np.random.default_rng(0)
    df = pd.DataFrame({"g": np.arange(80) % 4, "h": np.arange(80) // 40})
    df = df.assign(g_effect=rng.normal(size=80), observation=rng.poisson(2 + df.g))
    model = smf.poisson("observation ~ g_effect + (1 | g) + (1 | g:h)", df)
    res = model.fit("mh", draws=50, burn=50, chains=2, seed=1, progress=False)
    found = read_back(res.to_arviz(), tmp_path)
    assert list(found["posterior"]["g:h_level"].values[:3]) == ["0:0", "0:1", "1:0"]
    assert found["posterior"]["g_effect"].shape == (2, 50)
    means = found["posterior"]["g_effect_"].mean(["chain", "draw"])
    assert_allclose(means, res.random_effects.loc["g", "mean"])
    assert_array_equal(found["observed_data"]["observation"], df.observation)


def test_several_outcomes(bio, tmp_path):
    model = smf.mvlgnb("art + ment ~ I(kid5 / 2)", bio.iloc[::10])
    res = model.fit("gibbs", draws=20, burn=20, chains=2, seed=1, progress=False)
    found = read_back(res.to_arviz(), tmp_path)["posterior"]
    for name, draws in res.draws.items():
        assert_array_equal(found[name.replace("/", "\u2215")].values.ravel(), draws)
