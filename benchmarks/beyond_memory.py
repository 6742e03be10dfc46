"""NB2 on Parquet files, by local Dask workers that cannot hold them."""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from harness import measure, serve, table, timed

COLUMNS, FILE_ROWS = 20, 100_000
FORMULA = "y ~ " + " + ".join(f"x{j}" for j in range(COLUMNS - 1))
SLOPES = np.linspace(-0.2, 0.2, COLUMNS - 1)
LIMIT_MB, FILES = 640, 240  # of a worker, and of the large set


def write(folder, files):
    for j in range(int(files)):
        rng = np.random.default_rng(j)
        x = rng.standard_normal((FILE_ROWS, COLUMNS - 1))
        y = rng.poisson(np.exp(1 + x @ SLOPES) * rng.gamma(2, 0.5, FILE_ROWS))
        frame = pd.DataFrame(x).add_prefix("x").assign(y=y)
        frame.to_parquet(Path(folder, f"{j:04}.parquet"), compression=None, use_dictionary=False)
    return {}


def paths(folder, files):
    return sorted(map(str, Path(folder).glob("*.parquet")))[: int(files)]


def fitted(frame):
    import lgnb_sm.formula.api as smf

    return smf.negativebinomial(FORMULA, frame).fit()


def in_memory(folder, files):
    fitted(pd.read_parquet(paths(folder, 1)))
    res, seconds = timed(lambda: fitted(pd.read_parquet(paths(folder, files))))
    return {"seconds": seconds, "params": res.params.tolist(), "bse": res.bse.tolist()}


def on_workers(folder, files, workers, megabytes, repeats):
    import cloudpickle
    import dask.dataframe as dd
    from distributed import Client, LocalCluster

    from lgnb_sm.inputs.partitions.parts import Parts

    passes, fetch = [], Parts.fetch

    def watched(parts):
        begun, found = time.perf_counter(), fetch(parts)
        passes.append((time.perf_counter() - begun, len(cloudpickle.dumps(found))))
        return found

    def work():
        passes.clear()
        return fitted(dd.read_parquet(paths(folder, files)))

    Parts.fetch = watched
    cluster = LocalCluster(
        n_workers=int(workers),
        threads_per_worker=1,
        memory_limit=int(megabytes) * 10**6,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        local_directory=folder,
    )
    with cluster, Client(cluster) as client:
        fitted(dd.read_parquet(paths(folder, 2)))  # the workers' imports
        before = set(client.nthreads())
        res, seconds = timed(work, int(repeats))
        lost = len(before - set(client.nthreads()))
    assert res.converged
    return {
        "seconds": seconds,
        "passes": len(passes),
        "bytes": sum(size for _, size in passes),
        "lost": lost,
        "params": res.params.tolist(),
        "error": np.abs((res.params - [1, *SLOPES, 0.5]) / res.bse).max(),
    }


def section(files=FILES):
    tenth = files // 10
    with tempfile.TemporaryDirectory() as folder:
        measure("beyond_memory", "write", folder, files)
        size = sum(Path(path).stat().st_size for path in paths(folder, files)) / 1e6
        cases = [(tenth, 1, LIMIT_MB, 1), (tenth, 2, LIMIT_MB, 1), (files, 2, LIMIT_MB, 1)]
        cases.append((tenth, 2, 2000, 3))
        runs = [measure("beyond_memory", "on_workers", folder, *case) for case in cases]
        pandas = measure("beyond_memory", "in_memory", folder, tenth)
    one, two, large, roomy = runs
    rows = [
        [
            f"{count * FILE_ROWS:,}",
            f"{workers} x {limit} MB",
            f"{run['seconds']:.1f}",
            str(run["passes"]),
            f"{run['bytes'] / 1e3:.0f}",
            f"{run['megabytes']:.0f}",
        ]
        for (count, workers, limit, _), run in zip(cases, runs, strict=True)
    ]
    own = [f"{pandas['seconds']:.1f}", "", "", f"{pandas['megabytes']:.0f}"]
    rows.append([f"{tenth * FILE_ROWS:,}", "pandas, no Dask", *own])
    header = ["Rows", "Workers", "Seconds", "Passes", "kB to the client", "Client's peak, MiB"]
    gap = np.abs(np.subtract(two["params"], pandas["params"]) / pandas["bse"]).max()
    excess, ratio = size / (2 * LIMIT_MB), roomy["seconds"] / pandas["seconds"]
    rate = 2 * large["seconds"] / (files * FILE_ROWS)
    # A partition's sums are as large as their total, and a tree adds them sixteen at a time.
    tasks = large["passes"] * 1000 * 4
    return f"""## Beyond memory

NB2 with {COLUMNS} coefficients, from uncompressed Parquet files of {FILE_ROWS:,} rows, on local
worker processes with one thread each. Times include reading the files and building the model.
Workers of {LIMIT_MB} MB read the files again for each pass; those of 2000 MB keep the designs.
The client's process also runs the scheduler.

{table(header, rows)}

- The large set is {size:,.0f} MB, {excess:.1f} times the workers' memory, and {large["lost"]} \
workers were lost.
- Two workers are {one["seconds"] / two["seconds"]:.1f} times as fast as one. Ten times the rows \
take {large["seconds"] / two["seconds"]:.1f} times as long.
- On data that fit, Dask takes {ratio:.1f} times as long as pandas.
- The estimates are within {gap:.0e} standard errors of those in memory. On the large set they \
are within {large["error"]:.1f} of the truth.

**A billion rows on a hundred workers, on paper.** The large fit costs {rate * 1e6:.1f} \
microseconds of one worker for each row, over {large["passes"]} passes, and passes do not grow \
with the rows. A hundred such workers need {rate * 1e7:.0f} s, if storage can deliver \
{large["passes"]} times {size / files / FILE_ROWS * 1e6:.0f} GB in that time. In 1,000 partitions, \
the scheduler has about {tasks:,} tasks, or {tasks / 1000:.0f} s at a millisecond each. The \
workers exchange about {large["bytes"] / 1e3:.0f} MB of sums, and the client still receives \
{large["bytes"] / 1e3:.0f} kB. This has not been run.
"""


if __name__ == "__main__":
    serve(globals())
