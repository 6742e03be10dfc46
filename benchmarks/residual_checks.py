"""The time of check() on the owls, and of summary() beside its fit."""

import time

from harness import measure, serve, table, timed

import lgnb_sm
import lgnb_sm.formula.api as smf

CASES = {
    "NB2, the owls' nests": ("negativebinomial", "owls", "calls ~ food * parent + (1 | nest)"),
    "Poisson, random slopes": ("poisson", "epilepsy", "y ~ trt + period + (period | subject)"),
    "NB2, the biochemists": ("negativebinomial", "biochemists", "art ~ fem + kid5 + ment"),
    "LGNB by Gibbs, the biochemists": ("lgnb", "biochemists", "art ~ fem + kid5 + ment"),
}


def seconds(name):
    kind, data, formula = CASES[name]
    frame, options = lgnb_sm.datasets.load(data), {"exposure": "brood"} if data == "owls" else {}
    res, fit = timed(lambda: getattr(smf, kind)(formula, frame, **options).fit(seed=1))
    begun = time.perf_counter()
    str(res.summary())
    summary = time.perf_counter() - begun
    return {"fit": fit, "summary": summary, "check": timed(lambda: res.check(seed=1))[1]}


def section():
    found = {name: measure("residual_checks", "seconds", name) for name in CASES}
    rows = [
        [name, *(f"{own[step]:.3f}" for step in ("fit", "summary", "check"))]
        for name, own in found.items()
    ]
    header = ["Seconds", "Formula and fit", "`summary()`", "`check()`"]
    return "## Summaries and checks\n\n" + table(header, rows)


if __name__ == "__main__":
    serve(globals())
