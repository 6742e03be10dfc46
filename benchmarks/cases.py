"""One measurement, printed as JSON: python cases.py NAME [ARGUMENT ...]

Each runs in its own process, so that peak memory is its own.
"""

import time
import warnings
from functools import partial

import data
import numpy as np
import scale
import statsmodels.api as sm
from harness import serve

import lgnb_sm
import lgnb_sm.formula.api as smf

SEEDS = range(5)


def _timed(make, method, **options):
    """The time covers building the model and fitting it."""
    begun = time.perf_counter()
    res = make().fit(method, **options)
    found = {"seconds": time.perf_counter() - begun, "converged": res.converged}
    if method in ("gibbs", "mh"):
        found |= {"ess": res.ess.min(), "rhat": res.rhat.max()}
    return res, found


def _median(runs):
    """Medians over the seeds, and the worst R-hat."""
    rates = [run["ess"] / run["seconds"] for run in runs]
    seconds, rhat = [run["seconds"] for run in runs], [run["rhat"] for run in runs]
    return {"rate": np.median(rates), "seconds": np.median(seconds), "rhat": max(rhat)}


def _model(name):
    if name in data.REAL:
        (formula, exposure), table = data.REAL[name], lgnb_sm.datasets.load(name)
        return lambda: smf.lgnb(formula, table, exposure=exposure)
    table, weights = data.areas(name)
    return lambda: smf.negativebinomial(
        "y ~ x", table, exposure="exposure", spatial=lgnb_sm.CAR(weights)
    )


def ours(name, method):
    make = _model(name)
    return _median([_timed(make, method, seed=seed, progress=False)[1] for seed in SEEDS])


def nutpie(name):
    """For a map, the first seed picks the best of three forms."""
    import nuts

    model = _model(name)()
    y, design, offset = model.endog.astype(int), model.exog, model.rows.offset
    inputs = y, design, offset, lgnb_sm.Poisson(y, design, offset=offset).fit().params
    if name in data.REAL:
        return _median(list(map(nuts.runner(nuts.lgnb(*inputs)), SEEDS)))
    # A dense product of the map's size in every gradient rules out whitening a large map.
    forms = ["centred", "scaled"] + ["whitened"] * (y.size < 1000)
    runners = {form: nuts.runner(nuts.car(*inputs, data.areas(name)[1], form)) for form in forms}
    first = {form: run(SEEDS[0]) for form, run in runners.items()}
    best = max(forms, key=lambda form: first[form]["ess"] / first[form]["seconds"])
    return _median([first[best], *map(runners[best], SEEDS[1:])]) | {"form": best}


def large(kind, method, rows, columns, effects=0):
    """Point fits are repeated for a median. The peak includes the data, the summary and DIC."""
    y, design = data.regression(int(rows), int(columns), int(effects))
    options = {"seed": 0, "progress": False} if method in ("gibbs", "mh") else {}
    runs = []
    for _ in range(1 if options else 3):
        res, found = _timed(lambda: getattr(lgnb_sm, kind)(y, design), method, **options)
        res.summary()
        runs.append(found)
        del res
    return runs[0] | {"seconds": np.median([run["seconds"] for run in runs])}


def awkward():
    """Default fits to the 60 small problems, after one that pays for the imports."""
    warnings.simplefilter("ignore")
    runs = []
    for seed in [0, *range(60)]:
        make = partial(smf.lgnb, *scale.awkward(seed))
        runs.append(_timed(make, "gibbs", seed=0, progress=False)[1])
    return {key: [run[key] for run in runs[1:]] for key in ("seconds", "converged")}


def peer(name):
    """Estimates and standard errors on 1e6 x 20."""
    y, design = data.regression(10**6, 20)
    if name == "glum":
        from glum import GeneralizedLinearRegressor

        covariates = np.ascontiguousarray(design[:, 1:])

    def fit():
        if name != "glum":
            return getattr(sm, name)(y, design).fit(disp=0).bse
        model = GeneralizedLinearRegressor(family="poisson", alpha=0).fit(covariates, y)
        return model.std_errors(covariates, y, dispersion=1.0, robust=False)

    times = []
    for _ in range(3):
        begun = time.perf_counter()
        fit()
        times.append(time.perf_counter() - begun)
    return {"seconds": np.median(times)}


if __name__ == "__main__":
    serve(globals())
