"""Labels, damage, permissions and copies."""

import copy
import datetime as dt
import decimal
import enum
import fractions
import io
import json
import os
import pickle
import tracemalloc
import uuid
import zipfile
import zoneinfo

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support import ROOT, fit_kind, simulate

import lgnb_sm
import lgnb_sm.formula.api as smf
from lgnb_sm.storage import archive

pytestmark = pytest.mark.core

N = 24
DATA = simulate(0, N)
OSLO = zoneinfo.ZoneInfo("Europe/Oslo")
HOURS = pd.date_range("2020-10-24 18:00", periods=N, freq="h", tz=OSLO)  # the clocks go back
WORKDAY = pd.offsets.CustomBusinessDay(holidays=["2020-01-06"], weekmask="Mon Tue Sat")
SCALARS = {
    "uuid": lambda i: uuid.UUID(int=i),
    "decimal": lambda i: decimal.Decimal(i) / 10,
    "fraction": lambda i: fractions.Fraction(i, 7),
    "time": lambda i: dt.time(i, 30, tzinfo=dt.UTC),
    "bytes": lambda i: bytes([i, 255, 0]),
    "date": lambda i: dt.date(1200, 1, i + 1),
    "datetime": lambda i: dt.datetime(2020, 10, 25, 2, i, tzinfo=OSLO, fold=1),
    "timestamp": lambda i: HOURS[i].as_unit("s"),
    "timedelta": lambda i: dt.timedelta(days=400_000 + i),
    "ticks": lambda i: np.timedelta64(i, "ns"),
    "period": lambda i: pd.Period("2020Q1", "Q-MAR") + i,
    "tuple": lambda i: (i, "a"),
    "integer": lambda i: 2**70 + i,
}
INDEXES = {
    **{
        name: pd.Index(list(map(make, range(N))), dtype=object, tupleize_cols=False)
        for name, make in SCALARS.items()
    },
    **{
        str(dtype): pd.Index([*range(N - 1), None], dtype=dtype)
        for dtype in ("Int16", "Float32", "float32", "int64[pyarrow]", object)
    },
    **{
        f"text {dtype}": pd.Index([*map(str, range(N - 1)), None], dtype=dtype)
        for dtype in ("string", "string[pyarrow]", object, None)
    },
    "zoned": HOURS,
    "seconds": HOURS.as_unit("s").rename(("a", 1)),
    "dateutil": HOURS.tz_convert("dateutil/Asia/Tokyo"),
    "offset": HOURS.tz_convert("+05:30"),
    "utc": HOURS.tz_convert("UTC"),
    "arrow times": HOURS.astype("timestamp[us, tz=Europe/Oslo][pyarrow]"),
    "workdays": pd.date_range("2020-01-01", periods=N, freq=WORKDAY),
    "weeks": pd.date_range("2020-01-01", periods=N, freq="2W-TUE"),
    "months": pd.date_range("2020-01-15", periods=N, freq=pd.DateOffset(months=1)),
    "durations": pd.timedelta_range(0, periods=N, freq="90s"),
    "periods": pd.period_range("2020-01-01", periods=N, freq="W"),
    "intervals": pd.interval_range(HOURS[0], periods=N, closed="left"),
    "categories": pd.CategoricalIndex(list("ab") * (N // 2), list("cba"), ordered=True),
    "levels": pd.MultiIndex.from_arrays([HOURS, pd.Categorical(DATA.f)], names=["t", None]),
}


def saved(res, **options):
    res.save(stream := io.BytesIO(), **options)
    return stream.getvalue()


def opened(content):
    return lgnb_sm.load(io.BytesIO(content))


def rewritten(content, changes):
    with (
        zipfile.ZipFile(io.BytesIO(content)) as old,
        zipfile.ZipFile(stream := io.BytesIO(), "w") as new,
    ):
        for name in old.namelist():
            new.writestr(name, changes.get(name) or old.read(name))
    return stream.getvalue()


def document(content):
    return json.loads(zipfile.ZipFile(io.BytesIO(content)).read("fit.json"))


def with_value(content, path, value):
    place = whole = document(content)
    for key in path[:-1]:
        place = place[key]
    place[path[-1]] = value
    return rewritten(content, {"fit.json": json.dumps(whole)})


@pytest.mark.parametrize("name", INDEXES)
def test_an_index_keeps_its_type(name):
    index = INDEXES[name]
    res = lgnb_sm.Poisson(DATA.y.set_axis(index), np.ones((N, 1))).fit()
    found = opened(saved(res)).fittedvalues.index
    pd.testing.assert_index_equal(found, index, exact=True)
    assert list(map(repr, found)) == list(map(repr, index))
    assert getattr(found, "freq", None) == getattr(index, "freq", None)


@pytest.mark.parametrize("name", ["uuid", "time", "bytes", "date", "timestamp", "period"])
def test_levels_and_groups_keep_their_type(name):
    data = DATA.assign(site=[SCALARS[name](i % 3) for i in range(N)])
    data = data.astype({"site": "category"}) if name == "timestamp" else data
    res = smf.poisson("y ~ x + C(site)", data).fit()
    assert_allclose(opened(saved(res, remove_data=True)).predict(data), res.fittedvalues)
    effect = smf.poisson("y ~ x", data, groups="site").effects[0]
    archive.write(stream := io.BytesIO(), {"labels": effect.labels})
    pd.testing.assert_index_equal(archive.read(stream)["labels"], effect.labels, exact=True)


@given(
    st.recursive(
        st.one_of(
            *(st.none(), st.text("$aé\r"), st.binary(), st.integers(), st.floats(), st.uuids()),
            *(st.decimals(), st.dates(), st.times(), st.timedeltas()),
            st.datetimes(timezones=st.sampled_from([None, OSLO, dt.UTC])),
        ),
        lambda inner: st.tuples(inner, inner) | st.dictionaries(st.text("$a"), inner),
    )
)
def test_any_label_comes_back(label):
    archive.write(stream := io.BytesIO(), {"label": label})
    assert repr(archive.read(stream)["label"]) == repr(label)


def test_a_label_is_never_changed_silently(tmp_path):
    res = smf.poisson("y ~ x", DATA.set_axis([range(i) for i in range(N)])).fit()
    with pytest.raises(ValueError, match=r"Cannot save range.*astype\(str\)"):
        res.save(tmp_path / "fit")
    assert not list(tmp_path.iterdir())
    with pytest.warns(UserWarning, match="Size are saved as their plain values"):
        archive.write(io.BytesIO(), {"label": enum.IntEnum("Size", "S M").M})


def test_a_flipped_byte_is_refused_or_harmless():
    res = smf.poisson("y ~ x", DATA).fit()
    whole = saved(res)
    for at in range(0, len(whole), 5):
        try:
            again = opened(whole[:at] + bytes([whole[at] ^ 0x41]) + whole[at + 1 :])
        except ValueError as error:
            assert "truncated or damaged" in str(error)
        else:
            assert again.fittedvalues.equals(res.fittedvalues)


def paths(node, path=()):
    if isinstance(node, dict | list):
        for key in node if isinstance(node, dict) else range(len(node)):
            yield (*path, key)
            yield from paths(node[key], (*path, key)) if key != "formula" else ()


@pytest.mark.parametrize("kind", ["quasi", "car"])
def test_content_of_the_wrong_type_is_refused_or_harmless(kind):
    old = ROOT / "tests" / "saved" / "v1" / "car.lgnb"
    content = saved(lgnb_sm.load(old) if kind == "car" else fit_kind(kind, DATA))
    expected = opened(content).predict(DATA)
    for number, path in enumerate(paths(document(content))):
        try:
            again = opened(with_value(content, path, [[[1]], {"a": 1}, "?"][number % 3]))
        except ValueError as error:
            assert "truncated or damaged" in str(error), path
        else:
            assert again.summary().as_text(), path
            if "sources" not in path:
                assert_allclose(again.predict(DATA), expected, err_msg=str(path))


@pytest.mark.parametrize(
    "path", [("engine",), ("names",), ("kinds", "x"), ("kinds", "f", 1), ("terms", 1, "columns", 0)]
)
def test_a_damaged_formula_is_refused_on_loading(path):
    content = saved(fit_kind("poisson", DATA))
    with pytest.raises(ValueError, match="truncated or damaged"):
        opened(with_value(content, ("model", "sample", "parts", 0, "formula", *path), 99))


def npy(shape, data):
    header = {"descr": "<f8", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(stream := io.BytesIO(), header)
    return stream.getvalue() + data


def test_declared_sizes_take_no_memory():
    whole, huge = saved(smf.poisson("y ~ x", DATA).fit()), 10**8
    long = {"$range": [0, huge, 1, None]}
    params = f"{document(whole)['fit']['params']['$array']}.npy"
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as file:
        file.writestr("fit.json", json.dumps(document(whole)) + " " * huge)
    files = [
        packed.getvalue(),
        rewritten(whole, {"0.npy": npy((huge,), bytes(8 * N))}),
        rewritten(whole, {params: npy((10**6,), bytes(8 * 10**6))}),
        with_value(whole, ("model", "sample", "index"), long),
        with_value(whole, ("model", "sample", "index"), {"$levels": [long, long]}),
        with_value(whole, ("model", "sample", "frame"), {"$frame": [huge, {"x": 1.0}]}),
        *(with_value(whole, ("model", "facts", n), huge) for n in ("n_rows", "nobs", "largest")),
        with_value(whole, ("statistics", "params"), 1.0),
    ]
    tracemalloc.start()
    try:
        for content in files:
            with pytest.raises(ValueError, match="truncated or damaged"):
                opened(content)
        assert tracemalloc.get_traced_memory()[1] < 4e6
    finally:
        tracemalloc.stop()


@pytest.mark.skipif(os.name != "posix", reason="needs file modes")
@pytest.mark.parametrize("mode", [0o600, 0o664, 0o440])
def test_overwriting_keeps_permissions_and_links(tmp_path, mode):
    path, link = tmp_path / "fit", tmp_path / "link"
    path.touch()
    path.chmod(mode)
    os.utime(path, (0, 0))
    link.symlink_to(path)
    smf.poisson("y ~ x", DATA).fit().save(link)
    assert path.stat().st_mode & 0o777 == mode and path.stat().st_mtime > 0
    assert link.is_symlink() and lgnb_sm.load(path).nobs == N


@pytest.mark.parametrize("clone", [copy.copy, copy.deepcopy])
def test_copies_keep_a_users_functions(clone):
    names = {"bent": lambda x: np.tanh(x), "square": lambda x: x * x}
    model = smf.zero_inflated("y ~ bent(x)", simulate(0), inflation="~ square(e)", eval_env=names)
    res = model.fit()
    expected, other = res.predict(DATA), clone(res)
    assert_allclose(other.predict(DATA), expected)
    assert_allclose(clone(clone(model)).fit().predict(DATA), expected)
    other.remove_data()
    assert res.model.has_data
    assert_allclose(pickle.loads(pickle.dumps(res)).fittedvalues, res.fittedvalues)


def test_the_results_own_load_sees_the_callers_functions():
    def bent(x):
        return np.tanh(x)

    res = smf.poisson("y ~ bent(x)", DATA).fit()
    assert_allclose(res.load(io.BytesIO(saved(res))).predict(DATA), res.fittedvalues)
