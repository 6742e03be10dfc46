"""A slope for each unit, beside the plain fit and R's fixest. RSCRIPT names R's program."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import scale
from harness import measure, serve, table, timed

ROWS = 1_000_000
PATIENCE = 120  # seconds for R, reading included
_FIXEST = """
args <- commandArgs(TRUE)
d <- read.csv(args[1])
time <- system.time(m <- fixest::fepois(as.formula(args[2]), d, cluster = ~unit, notes = FALSE))
cat(time[["elapsed"]], coef(m)[["x0"]], format(packageVersion("fixest")))
"""


def _problem(rows, factor):
    formula, frame = scale.panel(int(rows), int(rows) // 20)
    return formula.replace("| unit", f"| {factor}"), frame


def ours(rows, factor):
    import lgnb_sm.formula.api as smf

    formula, frame = _problem(rows, factor)
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "unit"}}
    res, seconds = timed(lambda: smf.poisson(formula, frame).fit(**options))
    return {"seconds": seconds, "converged": res.converged, "slope": res.params["x0"]}


def fixest(rows, factor):
    """Empty without R."""
    if not (program := shutil.which(os.environ.get("RSCRIPT", "Rscript"))):
        return {}
    formula, frame = _problem(rows, factor)
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(data := Path(folder, "panel.csv"), index=False)
        (script := Path(folder, "fit.R")).write_text(_FIXEST)
        try:
            command = [program, script, data, formula]
            printed = subprocess.check_output(command, text=True, timeout=PATIENCE)
        except subprocess.TimeoutExpired:
            return {"stopped": True}
    seconds, slope, version = printed.split()
    return {"seconds": float(seconds), "slope": float(slope), "version": version}


def section(rows=ROWS):
    plain, sloped = (measure("trends", "ours", rows, factor) for factor in ("unit", "unit[year]"))
    peer = measure("trends", "fixest", rows, "unit[year]")
    assert plain["converged"] and sloped["converged"]
    theirs = f"stopped after {PATIENCE}" if "stopped" in peer else "not run"
    if "seconds" in peer:
        assert abs(sloped["slope"] - peer["slope"]) < 1e-3
        theirs = f"{peer['seconds']:.1f} ({peer['version']})"
    header = ["Seconds with `unit`", "With `unit[year]`", "Ratio", "fixest with `unit[year]`"]
    times = plain["seconds"], sloped["seconds"], sloped["seconds"] / plain["seconds"]
    return f"""## Absorbed slopes

{table(header, [[*(f"{value:.2f}" for value in times), theirs]])}

Poisson on `panel` with {rows:,} rows, from the formula to errors clustered by unit, as the median
of three. R's fixest has one run, at its default settings.
"""


if __name__ == "__main__":
    serve(globals())
