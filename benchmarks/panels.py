"""Absorbed effects beside pyfixest, and large factors beside glum."""

import numpy as np
import scale
from harness import measure, serve, table, timed

ROWS = 1_000_000


def _problem(name, rows):
    return scale.panel(rows, rows // 20) if name == "panel" else scale.tariff(rows)


def ours(name, family, rows):
    import lgnb_sm.formula.api as smf

    formula, frame = _problem(name, int(rows))
    make = getattr(smf, family)

    def fit():
        if name == "panel":
            res = make(formula, frame).fit(cov_type="cluster", cov_kwds={"groups": "unit"})
        else:
            res = make(formula, frame, exposure="years").fit()
        return {"converged": res.converged, "slope": res.params["x0"], "se": res.bse["x0"]}

    found, seconds = timed(fit)
    return found | {"seconds": seconds}


def pyfixest():
    import pyfixest

    formula, frame = _problem("panel", ROWS)
    options = {"vcov": {"CRV1": "unit"}, "demeaner": pyfixest.LsmrDemeaner()}
    res, seconds = timed(lambda: pyfixest.fepois(formula, frame, **options), 1)
    return {"seconds": seconds, "slope": res.coef()["x0"]}


def glum():
    from glum import GeneralizedLinearRegressor

    frame = _problem("tariff", ROWS)[1]
    covariates, offset = frame.drop(columns=["y", "years"]), np.log(frame.years)

    def fit():
        model = GeneralizedLinearRegressor(family="poisson", alpha=0, drop_first=True)
        model.fit(covariates, frame.y, offset=offset)
        model.std_errors(covariates, frame.y, offset=offset, dispersion=1.0, robust=False)
        return model.coef_[0]

    slope, seconds = timed(fit)
    return {"seconds": seconds, "slope": slope}


def section():
    rows = []
    for name, peer in (("panel", "pyfixest"), ("tariff", "glum")):
        own, tenth = (measure("panels", "ours", name, "poisson", n) for n in (ROWS, ROWS // 10))
        nb2, theirs = (
            measure("panels", "ours", name, "negativebinomial", ROWS),
            measure("panels", peer),
        )
        assert own["converged"] and nb2["converged"] and abs(own["slope"] - theirs["slope"]) < 1e-3
        seconds, peak = own["seconds"], max(own["megabytes"], nb2["megabytes"])
        ratios = seconds / theirs["seconds"], nb2["seconds"] / seconds, seconds / tenth["seconds"]
        rows.append(
            [
                f"`{name}`",
                f"{seconds:.2f}",
                f"{peer} {theirs['seconds']:.2f}",
                *(f"{ratio:.2f}" for ratio in ratios),
                f"{peak:.0f}",
            ]
        )
    header = ["Problem", "Seconds", "Peer's seconds", "Share of that", "NB2 over Poisson"]
    header += ["Over a tenth of the rows", "Peak MiB, either family"]
    return f"""## Panels and tariffs

{table(header, rows)}

Poisson on a million rows, from the formula to the standard errors, as the median of three (one
run of pyfixest, with its LSMR demeaner). `panel` absorbs 50,000 units, 1,000 places and 20 years,
and clusters by unit. `tariff` reports all 781 coefficients. The peers may use every core.
"""


if __name__ == "__main__":
    serve(globals())
