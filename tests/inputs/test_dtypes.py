"""Every polars dtype arrives as it does through pandas, and large labels stay exact."""

import datetime as dt
import io
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lgnb_sm
import lgnb_sm.formula.api as smf
from lgnb_sm.inputs import columns

pl = pytest.importorskip("polars")

TIMES = [dt.datetime(2024, 11, 3, hour, 30) for hour in (5, 6)]  # both 1:30 in New York
INTEGERS = [getattr(pl, f"{sign}Int{bits}") for sign in ("", "U") for bits in (8, 16, 32, 64)]
DTYPES = [
    *((dtype, [3, 1]) for dtype in INTEGERS),
    (pl.Float32, [0.5, 0.1]),
    (pl.Float64, [0.5, 0.1]),
    (pl.Decimal(5, 2), [Decimal("1.25"), Decimal("0.10")]),
    (pl.Boolean, [True, False]),
    (pl.String, ["b", "a"]),
    (pl.Binary, [b"b", b"a"]),
    (pl.Categorical, ["a", "b"]),
    (pl.Enum(["c", "b", "a"]), ["a", "b"]),
    (pl.Date, [dt.date(2024, 1, 2), dt.date(1960, 1, 1)]),
    (pl.Time, [dt.time(18), dt.time(6)]),
    *((pl.Datetime(unit), TIMES) for unit in ("ms", "us", "ns")),
    *((pl.Datetime("us", zone), TIMES) for zone in ("UTC", "America/New_York", "Asia/Kolkata")),
    (pl.Duration("ms"), [dt.timedelta(1), dt.timedelta(hours=-2)]),
    (pl.List(pl.Int64), [[1], [2, 3]]),
    (pl.Array(pl.Float64, 2), [[1.0, 2.0], [2.0, 3.0]]),
    (pl.Struct({"a": pl.String}), [{"a": "u"}, {"a": "v"}]),
    (pl.Null, [None, None]),
]


@pytest.mark.parametrize("gap", [[], [None]])
@pytest.mark.parametrize(("dtype", "values"), DTYPES, ids=[str(dtype) for dtype, _ in DTYPES])
def test_a_polars_column_arrives_as_from_pandas(dtype, values, gap, monkeypatch):
    pytest.importorskip("pyarrow")
    column = pl.Series("v", values + gap, dtype)
    expected = column.to_pandas()
    with monkeypatch.context() as patch:
        patch.delattr(pl.Series, "to_arrow")
        patch.delattr(pl.Series, "to_pandas")
        found = columns.as_series(column)
    assert found.name == "v" and found.isna().tolist() == expected.isna().tolist()
    found, expected = (columns.plain(series.dropna()) for series in (found, expected))
    if len(found):
        assert columns.kind_of(found) == columns.kind_of(expected)
    assert [str(np.array(v).tolist()) for v in found] == [
        str(np.array(v).tolist()) for v in expected
    ]


@pytest.mark.parametrize("formula", ["y ~ C(key)", "y ~ x + (1 | key)", "y ~ x | key"])
@pytest.mark.parametrize(
    ("dtype", "least"), [(pl.Int64, 2**60), (pl.UInt64, 2**63), (pl.Int128, 2**70)]
)
def test_large_labels_stay_apart_beside_a_missing_one(formula, dtype, least):
    rng, codes = np.random.default_rng(0), [None, *[0, 1, 2] * 10]
    small = pl.DataFrame({"key": codes, "x": rng.normal(size=31)})
    small = small.with_columns(y=rng.poisson([5, *[2, 6, 20] * 10]))
    keys = [None if code is None else least + code for code in codes]
    large = small.with_columns(key=pl.Series(keys, dtype=dtype))
    res, expected = (smf.poisson(formula, data).fit() for data in (large, small))
    res.save(stream := io.BytesIO())
    for fit in (res, lgnb_sm.load(io.BytesIO(stream.getvalue()))):
        assert_allclose(fit.predict(large), expected.predict(small))
        assert_allclose(fit.predict(large[1:]), expected.predict(small[1:]))
    assert "C(" not in formula or str(least + 1) in res.params.index[1]


def test_an_xarray_column_is_an_array():
    xr = pytest.importorskip("xarray")
    data, exposure = pd.DataFrame({"y": [1, 4, 2, 5]}), np.array([1.0, 2, 1, 2])
    res = smf.poisson("y ~ 1", data, exposure=xr.DataArray(exposure)).fit()
    assert_allclose(np.exp(res.params), 12 / 6)
