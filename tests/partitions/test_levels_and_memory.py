"""Levels do not depend on the partitions, and the budget respects a container."""

import io

import numpy as np
import pandas as pd
import pytest

import lgnb_sm.formula.api as smf
from lgnb_sm.inputs.partitions import parts

dd = pytest.importorskip("dask.dataframe")
LEVELS = ["west", "east", "north"]
ROWS = pd.DataFrame({"y": np.random.default_rng(0).poisson(3, 60), "kind": np.repeat(LEVELS, 20)})


def assert_same(frame, rows, formula="y ~ kind"):
    found, known = (smf.poisson(formula, data).fit().params for data in (frame, rows))
    pd.testing.assert_series_equal(found, known, atol=1e-7)


@pytest.mark.parametrize("count", [1, 3, 18])
def test_levels_that_each_partition_found(count):
    rows = ROWS.assign(k=np.repeat([10, 9, 2, 30], 15), kind=ROWS.kind.where(ROWS.index > 4))
    types = {"kind": "category", "k": "category"}
    frame = dd.from_pandas(rows, npartitions=count).astype(types)
    assert_same(frame[frame.k != 9], rows.astype(types).query("k != 9"), "y ~ k")
    assert_same(frame, rows.astype(types))


@pytest.mark.parametrize("ordered", [False, True])
def test_a_declared_order_is_kept(ordered, tmp_path):
    rows = ROWS.astype({"kind": pd.CategoricalDtype(LEVELS, ordered)})
    frame = dd.from_pandas(rows, npartitions=3)
    frame.to_parquet(tmp_path)
    assert_same(frame, rows)
    assert_same(dd.read_parquet(tmp_path), rows)


def test_orders_that_disagree_are_refused():
    frame = dd.from_pandas(ROWS, npartitions=3).astype({"kind": "category"})
    with pytest.raises(ValueError, match="ordered levels of 'kind'"):
        smf.poisson("y ~ kind", frame.assign(kind=frame.kind.cat.as_ordered()))


@pytest.mark.parametrize("file", ["memory/memory.limit_in_bytes", "memory.max"])
def test_the_budget_is_within_a_containers_limit(file, monkeypatch):
    system, psutil = pytest.importorskip("distributed.system"), pytest.importorskip("psutil")
    limit = psutil.Process().memory_info().rss + 10**8

    def opened(path):
        return io.StringIO(str(limit) if path == f"/sys/fs/cgroup/{file}" else "max")

    monkeypatch.setattr(system, "open", opened, raising=False)
    monkeypatch.setattr(system.sys, "platform", "linux")
    assert parts._memory() == pytest.approx(10**8, rel=0.2)
