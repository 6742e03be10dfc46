"""How each step's time and memory grow with the data. Peak memory is read as Linux gives it."""

import io
import re
import resource
import warnings
from pathlib import Path

import numpy as np
import processes
import scale
from harness import measure, serve, table, timed

CAP = 8 << 30  # bytes of address space
#: The usual rows of each model, and what else grows with them.
MODELS = {
    "mixed": (20_000, "NB2, an intercept for every 20 rows"),
    "absorbed": (100_000, "Poisson, three absorbed factors"),
    "ar1": (10_000, "Poisson, `ar1`"),
    "gp": (1_000, "Poisson, `gp` in two dimensions"),
    "inflated": (50_000, "Zero-inflated NB2"),
    "outcomes": (2_000, "`mvlgnb` by ML, two outcomes"),
}
STEPS = {
    "summary": lambda res, data: str(res.summary()),
    "predict": lambda res, data: res.predict(data),
    "get_prediction": lambda res, data: res.get_prediction(data, **named(res)).summary_frame(),
    "get_margeff": lambda res, data: res.get_margeff(**named(res)).summary_frame(),
    "save": lambda res, data: res.save(io.BytesIO()),
}


def problem(model, rows):
    """The name of a formula function, its formula and its data."""
    rng = np.random.default_rng(0)
    formula, data = scale.intercepts(rows, rows // 20)
    if model == "mixed":
        return "negativebinomial", formula, data
    if model == "absorbed":
        return "poisson", *scale.panel(rows, rows // 20, rows // 1000)
    if model == "ar1":
        return "poisson", "y ~ x + ar1(t)", processes.steps(rows)
    if model == "gp":
        return "poisson", "y ~ x + gp(east, north)", processes.places(rows)
    if model == "inflated":
        data["y"] *= rng.logistic(1 + data.x0) > 0
        return "zero_inflated", "y ~ x0 + x1 + x2 | x0", data
    data["other"] = rng.poisson(rng.gamma(2 + data.y, 0.3))
    return "mvlgnb", "y + other ~ x0 + x1", data


def named(res):
    """The outcome to ask about, where there are several."""
    return {"outcome": "y"} if hasattr(res, "correlation") else {}


def megabytes(field):
    return int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def watched(work):
    """The result, and the seconds and the megabytes that the work added at its peak."""
    Path("/proc/self/clear_refs").write_text("5")  # forget the peak so far
    before = megabytes("VmRSS")
    result, seconds = timed(work, 1)
    return result, (seconds, megabytes("VmHWM") - before)


def steps(model, rows):
    import lgnb_sm.formula.api as smf

    resource.setrlimit(resource.RLIMIT_AS, (CAP, CAP))
    warnings.simplefilter("ignore")
    name, formula, data = problem(model, int(rows))
    options = {"family": "nb2"} if model == "inflated" else {}
    res, cost = watched(lambda: getattr(smf, name)(formula, data, **options).fit("mle"))
    assert res.converged
    return {"fit": cost} | {
        name: watched(lambda step=step: step(res, data))[1] for name, step in STEPS.items()
    }


def section():
    names, rows = ["fit", *STEPS], []
    for model, (usual, title) in MODELS.items():
        for size in (usual, 10 * usual):
            found = measure("growth", "steps", model, size)
            cells = ["{:.2f} s, {:.0f} MB".format(*found[name]) for name in names]
            rows.append([title * (size == usual), f"{size:,}", *cells])
    return (
        "## Growth\nEach row is one run in its own process, under a cap of 8 GB. A step's memory "
        "is what it adds at its peak. Predictions are for all the rows, passed as new ones.\n\n"
        + table(["Model", "Rows", *(f"`{name}`" for name in names)], rows)
    )


if __name__ == "__main__":
    serve(globals())
