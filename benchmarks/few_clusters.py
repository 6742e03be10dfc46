"""The cluster jackknife and the wild test, beside one clustered fit."""

import numpy as np
import scale
from harness import measure, serve, table, timed

ROWS, CLUSTERS = 100_000, 50
CASES = {
    "Poisson": ("poisson", ""),
    "NB2": ("negativebinomial", ""),
    "Poisson, absorbing 2,000 units and 20 years": ("poisson", " | g + year"),
}


def ours(case, rows):
    import lgnb_sm.formula.api as smf

    (family, absorbed), rows = CASES[case], int(rows)
    formula, frame = scale.intercepts(rows, rows // 50)
    frame = frame.assign(cluster=frame.g % CLUSTERS, year=np.arange(rows) % 20)
    formula = formula.removesuffix(" + (1 | g)") + absorbed

    def fit(cov_type):
        model = getattr(smf, family)(formula, frame)
        return model.fit(cov_type=cov_type, cov_kwds={"groups": "cluster"})

    res, seconds = timed(lambda: fit("cluster"))
    return {
        "seconds": seconds,
        "jackknife": timed(lambda: fit("CR3"))[1] / seconds,
        "wild": timed(lambda: res.wild_test("x2 = 0", seed=1))[1] / seconds,
    }


def section():
    found = {case: measure("few_clusters", "ours", case, ROWS) for case in CASES}
    rows = [
        [case, f"{own['seconds']:.2f}", f"{own['jackknife']:.1f}", f"{own['wild']:.1f}"]
        for case, own in found.items()
    ]
    return f"""## Few clusters

{table(["Model", "Seconds of a clustered fit", "`CR3`, in fits", "`wild_test`, in fits"], rows)}

{ROWS:,} rows in {CLUSTERS} clusters with five covariates, from the formula to the standard errors,
as the median of three. `wild_test` takes 9,999 draws.
"""


if __name__ == "__main__":
    serve(globals())
