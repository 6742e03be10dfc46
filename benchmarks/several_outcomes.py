"""Time the fits of several outcomes."""

import os
import warnings
from pathlib import Path

import pandas as pd
from harness import measure, serve, table, timed

import lgnb_sm
from lgnb_sm.models.multivariate import MultivariateLGNB

VISITS = Path(os.environ.get("LGNB_SM_DATA", "."), "health_visits.csv")
PROBLEMS = {"visits": "5,190 visits, 2 outcomes", "mites": "35 mite species, rank 2"}


def fit(problem, method):
    if problem == "visits":
        data, formula, rank = (
            pd.read_csv(VISITS),
            "doctor + prescribed ~ female + age + illness",
            None,
        )
    else:
        data = lgnb_sm.datasets.load("soil_mites")
        formula, rank = " + ".join(data.columns[:35]) + " ~ 1", 2
    warnings.simplefilter("ignore")  # the table says whether a fit converged
    results, seconds = timed(
        lambda: MultivariateLGNB.from_formula(formula, data, rank=rank).fit(method, seed=1), 1
    )
    ess = f"{results.ess.min():.0f}" if method == "gibbs" else ""
    return {"seconds": seconds, "converged": results.converged, "ess": ess}


def section():
    rows = []
    for problem, title in PROBLEMS.items():
        for method in ("gibbs", "mle") if problem != "visits" or VISITS.exists() else ():
            found = measure("several_outcomes", "fit", problem, method)
            converged = "yes" if found["converged"] else "no"
            rows.append([title, f"`{method}`", f"{found['seconds']:.1f}", converged, found["ess"]])
    header = ["Problem", "Method", "Seconds", "Converged", "Smallest ESS"]
    method = "One run of `smf.mvlgnb` with default settings, from the formula to the results."
    return f"## Several outcomes\n{method}\n\n{table(header, rows)}"


if __name__ == "__main__":
    serve(globals())
