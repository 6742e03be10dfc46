"""On worker processes of our own, bound to loopback."""

import os
import threading

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import simulate

import lgnb_sm.formula.api as smf
from lgnb_sm.inputs.partitions.parts import Parts

distributed = pytest.importorskip("distributed")
dask = pytest.importorskip("dask")
dd = pytest.importorskip("dask.dataframe")
cloudpickle = pytest.importorskip("cloudpickle")
psutil = pytest.importorskip("psutil")

ROWS = 60_000
FORMULA = "y ~ center(x) + f + np.log(e)"
CLUSTERED = {"cov_type": "cluster", "cov_kwds": {"groups": "g"}}


@pytest.fixture
def client(tmp_path):
    with (
        dask.config.set({"distributed.comm.timeouts.connect": "5s"}),
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            local_directory=tmp_path,
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


def test_a_killed_worker_changes_nothing_and_no_rows_come_back(client, tmp_path, monkeypatch):
    df = simulate(0, ROWS).assign(g=np.arange(ROWS) % 500)
    for j in range(6):
        df.iloc[j * ROWS // 6 : (j + 1) * ROWS // 6].to_parquet(tmp_path / f"{j}.parquet")
    frame, fetch = dd.read_parquet(str(tmp_path / "*.parquet")), Parts.fetch
    sizes, killers = [], {}

    def watched(parts):
        if killer := killers.get(len(sizes)):
            killer.start()
        sizes.append(len(cloudpickle.dumps(found := fetch(parts))))
        if killer:
            killer.join()
        return found

    monkeypatch.setattr(Parts, "fetch", watched)
    calm, expected = (smf.negativebinomial(FORMULA, d).fit(**CLUSTERED) for d in (frame, df))
    assert str(calm.summary()) == str(expected.summary())
    assert_allclose(calm.predict(frame).sum().compute(), expected.predict().sum(), rtol=1e-7)

    model = smf.negativebinomial(FORMULA, frame)
    (holder,) = client.who_has(distributed.futures_of(model.source.pieces.tasks[0])).values()
    worker = psutil.Process(client.run(os.getpid)[holder[0]])
    assert worker.ppid() == os.getpid()
    killers[len(sizes) + 2] = threading.Timer(0.005, worker.kill)  # in Newton's second step
    shaken = model.fit()
    assert not worker.is_running() or worker.status() == psutil.STATUS_ZOMBIE
    assert (shaken.params == calm.params).all()
    assert_allclose(shaken.get_robustcov_results("cluster", groups="g").bse, calm.bse, rtol=1e-10)
    assert max(sizes) < 10_000
