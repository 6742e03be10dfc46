"""Means, margins and the bootstrap, beside the time of the fit that they follow."""

import numpy as np
import pandas as pd
from harness import measure, serve, table, timed

CALLS = {
    'marginal_means("f")': lambda res: res.marginal_means("f"),
    "average_predictions()": lambda res: res.average_predictions(),
    'average_predictions(by="f")': lambda res: res.average_predictions(by="f"),
    'average_predictions(at={"x0": [0, 1]})': lambda res: res.average_predictions(
        at={"x0": [0, 1]}
    ),
    "get_margeff()": lambda res: res.get_margeff(),
}


def after_a_fit(family, rows):
    import lgnb_sm.formula.api as smf

    rng, rows = np.random.default_rng(0), int(rows)
    data = pd.DataFrame(rng.normal(size=(rows, 8)), columns=[f"x{j}" for j in range(8)])
    formula = f"y ~ {' + '.join(data)} + f + h"
    data = data.assign(f=rng.choice(list("abc"), rows), h=rng.choice(list("uvwz"), rows))
    data["y"] = rng.negative_binomial(2, 2 / (2 + np.exp(0.3 * data.x0)))
    res, seconds = timed(lambda: getattr(smf, family)(formula, data).fit())
    found = {"fit": seconds}
    for name, call in CALLS.items():
        found[name] = timed(lambda call=call: call(res).summary_frame())[1]
    return found


def refits(draws):
    import lgnb_sm
    import lgnb_sm.formula.api as smf

    data = lgnb_sm.datasets.load("biochemists")
    res = smf.negativebinomial("art ~ fem + mar + kid5 + phd + ment", data).fit()
    return {"seconds": timed(lambda: res.bootstrap(int(draws), seed=0))[1]}


def section(rows=1_000_000, draws=999):
    fits = [measure("means", "after_a_fit", name, rows) for name in ("poisson", "negativebinomial")]
    names = {"fit": "The fit, from the formula"} | {name: f"`{name}`" for name in CALLS}
    lines = [[label, *(f"{fit[name]:.3f}" for fit in fits)] for name, label in names.items()]
    seconds = measure("means", "refits", draws)["seconds"]
    return "\n\n".join(
        [
            "## Means, margins and the bootstrap",
            f"Seconds on {rows:,} rows, with eight numbers and two factors.",
            table(["Call", "Poisson", "NB2"], lines),
            f"{draws} parametric refits of the biochemists' NB2 take {seconds:.1f} s.",
        ]
    )


if __name__ == "__main__":
    serve(globals())
