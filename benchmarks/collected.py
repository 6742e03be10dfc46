"""Top-coded counts beside exact ones, and the NB-P and generalised Poisson beside statsmodels'."""

import numpy as np
from harness import measure, serve, table, timed

MILLION, ROWS = 1_000_000, 100_000


def _problem(rows, level=1.0):
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(rows), rng.standard_normal((rows, 9))])
    mean = np.exp(level + x[:, 1:] @ np.linspace(-0.25, 0.25, 9))
    return rng.negative_binomial(2, 2 / (2 + mean)).astype(float), x


def top_coded(level, rows):
    import lgnb_sm

    y, x = _problem(int(rows), float(level))
    top = np.floor(np.quantile(y, 0.9))
    low, upper = np.minimum(y, top), np.where(y >= top, np.inf, y)
    plain, exact = timed(lambda: lgnb_sm.NegativeBinomial(y, x).fit())
    ranged, seconds = timed(lambda: lgnb_sm.NegativeBinomial(low, x, upper=upper).fit())
    assert plain.converged and ranged.converged
    return {"top": top, "exact": exact, "seconds": seconds}


def family(name, p, rows):
    import statsmodels.api as sm

    import lgnb_sm

    y, x = _problem(int(rows))
    power = 2.0 if p == "estimated" else float(p)

    def ours():
        if p == "estimated":
            return lgnb_sm.NegativeBinomial(y, x, "nbp").fit()
        return getattr(lgnb_sm, name)(y, x, p=power).fit()

    own, seconds = timed(ours)
    stock, theirs = timed(lambda: getattr(sm, name)(y, x, p=power).fit(disp=0, maxiter=200))
    assert own.converged and own.llf > stock.llf - 1e-4
    return {"seconds": seconds, "theirs": theirs}


def section(million=MILLION, rows=ROWS):
    coded, families = [], []
    for level in (1, 5, 9):
        own = measure("collected", "top_coded", level, million)
        figures = own["exact"], own["seconds"], own["seconds"] / own["exact"]
        coded.append([f"{own['top']:,.0f}", *(f"{x:.2f}" for x in figures)])
    cases = [("NegativeBinomialP", p) for p in (1, 1.5, 2, "estimated")]
    for name, p in [*cases, ("GeneralizedPoisson", 1)]:
        own = measure("collected", "family", name, p, rows)
        times = [f"{own[key]:.3f}" for key in ("seconds", "theirs")]
        families.append([f"`{name}`", str(p), *times, f"{own['theirs'] / own['seconds']:.1f}"])
    return f"""## Counts as they are collected

NB2 on {million:,} rows and 10 columns, with the highest tenth of the counts top-coded:

{table(["Top-coded from", "Exact (s)", "Top-coded (s)", "Ratio"], coded)}

On {rows:,} rows and 10 columns. statsmodels cannot estimate p, and is given 2 in that row.

{table(["Model", "p", "Ours (s)", "statsmodels (s)", "Times faster"], families)}

Times are the median of three, and include building the model and its standard errors."""


if __name__ == "__main__":
    serve(globals())
