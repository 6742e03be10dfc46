"""Time series and Gaussian processes: speed, memory, and the error of the approximation."""

import importlib.util

import numpy as np
import pandas as pd
from harness import measure, seconds_of, serve, table, timed
from scipy import signal

SD, RANGE, RHO = 0.7, 0.1, 0.9
KERNELS = ("exponential", "matern32", "matern52", "gaussian")


def _counts(rng, effect, **columns):
    x = rng.standard_normal(effect.size)
    return pd.DataFrame(columns | {"x": x, "y": rng.poisson(np.exp(1 + 0.3 * x + effect))})


def steps(size, seed=1):
    rng = np.random.default_rng(seed)
    path = signal.lfilter([SD * np.sqrt(1 - RHO**2)], [1, -RHO], rng.standard_normal(size + 500))
    return _counts(rng, path[500:], t=np.arange(size))


def places(size, kernel="exponential", seed=2):
    """On the unit square, with a field made of waves drawn from the kernel's spectrum."""
    rng, waves = np.random.default_rng(seed), 20_000
    df = {"exponential": 1, "matern32": 3, "matern52": 5}.get(kernel)
    stretch = np.sqrt(df / rng.chisquare(df, (waves, 1))) if df else np.sqrt(2)
    frequencies = np.column_stack(
        [rng.standard_normal((waves, 2)) * stretch / RANGE, rng.uniform(0, 2 * np.pi, waves)]
    )
    points = np.column_stack([rng.random((size, 2)), np.ones(size)])
    field = sum(np.cos(points @ some.T).sum(axis=1) for some in np.split(frequencies, 400))
    return _counts(rng, SD * np.sqrt(2 / waves) * field, east=points[:, 0], north=points[:, 1])


def days(size, seed=3):
    """About 85 deaths a day, with a season and a slow drift."""
    rng, t = np.random.default_rng(seed), np.arange(size)
    waves = np.cos(np.outer(t, rng.standard_t(5, 200) / 20) + rng.uniform(0, 2 * np.pi, 200))
    mean = 85 * np.exp(0.08 * np.cos(2 * np.pi * t / 365) + 0.0035 * waves.sum(axis=1))
    deaths = rng.poisson(mean * rng.gamma(900, 1 / 900, size))
    return pd.DataFrame({"deaths": deaths, "t": t, "day": t % 365 + 1})


def seasons(size=730):
    """The fit and the summary of a trend and a season."""
    import lgnb_sm.formula.api as smf

    data, formula = (
        days(int(size)),
        "deaths ~ gp(t, kernel='matern52') + gp(day, kernel='matern52')",
    )
    fit, seconds = timed(lambda: smf.negativebinomial(formula, data).fit(), 1)
    return {"seconds": seconds, "summary": timed(fit.summary, 1)[1], "converged": fit.converged}


def areas(kind, width=125, height=160):
    """A map's effect by maximum likelihood."""
    from mixed_posteriors import lattice_model

    fit, seconds = timed(lambda: lattice_model(int(width), int(height), kind).fit("mle"), 1)
    return {"seconds": seconds, "converged": fit.converged}


def ours(term, size, kernel="exponential"):
    import lgnb_sm.formula.api as smf

    data = steps(int(size)) if term.startswith("ar1") else places(int(size), kernel)
    fit, seconds = timed(lambda: smf.poisson(f"y ~ x + {term}", data).fit(), 1)
    found = {"seconds": seconds, "llf": fit.llf, "converged": fit.converged}
    return found | {"params": list(fit.params), "bse": list(fit.bse)}


def peer(size):
    import gpboost

    data = places(int(size))

    def fit():
        model = gpboost.GPModel(
            gp_coords=data[["east", "north"]].to_numpy(),
            cov_function="exponential",
            likelihood="poisson",
            gp_approx="vecchia",
            num_neighbors=20,
        )
        return model.fit(y=data.y.to_numpy(float), X=np.column_stack([np.ones(len(data)), data.x]))

    model, seconds = timed(fit, 1)
    variance, reach = np.ravel(model.get_cov_pars())[:2]
    params = [*np.ravel(model.get_coef())[:2], np.sqrt(variance), reach]
    return {"seconds": seconds, "llf": -model.get_current_neg_log_likelihood(), "params": params}


def _row(name, size, found):
    assert found.get("converged", True), name
    figures = [f"{found['seconds']:.1f}", f"{found['megabytes']:.0f}", f"{found['llf']:.1f}"]
    return [name, f"{size:,}", *figures, *(f"{x:.3f}" for x in found["params"][2:])]


def _speed():
    rows = []
    for term, sizes in (("ar1(t)", (25_000, 100_000)), ("gp(east, north)", (2_500, 10_000))):
        for size in sizes:
            found = measure("processes", "ours", term, size)
            rows.append(_row(f"`{term}`", size, found))
    if importlib.util.find_spec("gpboost"):
        rows.append(_row("gpboost", 10_000, measure("processes", "peer", 10_000)))
    header = ["Fit", "Levels", "Seconds", "Peak MiB", "Log-likelihood", "sd", "rho or range"]
    return table(header, rows)


def _others():
    found = measure("processes", "seasons")
    rows = [
        ["`gp(t) + gp(day)`, Matérn 5/2, on 730 days", seconds_of(found)],
        ["Its summary", f"{found['summary']:.1f}"],
        ["CAR on 20,000 areas", seconds_of(measure("processes", "areas", "CAR"))],
        ["ICAR on 20,000 areas", seconds_of(measure("processes", "areas", "ICAR"))],
    ]
    return table(["NB2 by maximum likelihood", "Seconds"], rows)


def _error(size=800):
    rows = []
    for kernel in KERNELS:
        exact, near = (
            measure(
                "processes", "ours", f"gp(east, north, {kernel=}, neighbours={m})", size, kernel
            )
            for m in (size, 20)
        )
        shifts = np.abs(np.subtract(near["params"], exact["params"])) / exact["bse"]
        errors = np.abs(np.divide(near["bse"], exact["bse"]) - 1)
        cells = [f"{near['llf'] - exact['llf']:+.2f}", f"{shifts.max():.3f}", f"{errors.max():.1%}"]
        rows.append([kernel, *cells])
    header = ["Kernel", "Log-likelihood", "Largest shift of an estimate, in standard errors"]
    return table([*header, "Largest change in a standard error"], rows)


def section():
    return f"""## Processes in time and space

Poisson counts with one covariate, fitted once by maximum likelihood with standard errors. The
true sd is {SD}, rho is {RHO}, and the range is {RANGE} on the unit square. Memory is that of the
whole process. gpboost has its defaults, with a Vecchia approximation of 20 neighbours as ours has;
its time includes no standard errors. Up to 3,000 rows, our search tries several starts.

{_speed()}

{_others()}

The posterior of that CAR model is under "Posteriors of mixed models".

The approximation with 20 neighbours, less the exact fit, on 800 places:

{_error()}
"""


if __name__ == "__main__":
    serve(globals())
