"""The coverage of intervals for a mean, a ratio and a total: python means.py [REPLICATES]"""

import sys

import numpy as np
import pandas as pd

import lgnb_sm.formula.api as smf

GROUPS, EACH, SD = 80, 6, 0.4
INTERCEPT, SLOPE, TREATMENT = 1.0, 0.3, 0.4


def covered(rng, mixed):
    """Whether each interval holds its truth, for one data set with a treatment by group."""
    g, x = np.arange(GROUPS).repeat(EACH), rng.normal(size=GROUPS * EACH)
    data = pd.DataFrame({"g": g, "x": x, "e": rng.uniform(0.5, 2, x.size)})
    data["f"] = np.where(g % 2, "treated", "control")
    typical = data.e * np.exp(INTERCEPT + SLOPE * x + TREATMENT * (g % 2))
    given_effects = typical * np.exp(rng.normal(0, SD, GROUPS)[g])
    data["y"] = rng.poisson(given_effects)
    if mixed:
        res = smf.poisson("y ~ x + f + (1 | g)", data, exposure="e").fit(quadrature=1)
        factor, total = 1, given_effects.sum()
    else:
        model = smf.poisson("y ~ x + f", data, exposure="e")
        res = model.fit(cov_type="cluster", cov_kwds={"groups": "g"})
        factor = np.exp(SD**2 / 2)
        total = factor * typical.sum()
    means = res.marginal_means("f")
    pairs = (
        (means, factor * np.exp(INTERCEPT + SLOPE * x.mean())),
        (means.contrast("reference"), np.exp(TREATMENT)),
        (res.average_predictions(total=True), total),
    )
    limits = ((found.summary_frame().iloc[0], truth) for found, truth in pairs)
    return [row.lower <= truth <= row.upper for row, truth in limits]


def section(replicates=600):
    lines = []
    for mixed, name in ((True, "`(1 \\| g)`"), (False, "Clustered by `g`")):
        rng = np.random.default_rng(int(mixed))
        shares = np.mean([covered(rng, mixed) for _ in range(replicates)], axis=0)
        lines.append(f"| {name} | {' | '.join(f'{share:.1%}' for share in shares)} |")
    return "\n".join(
        [
            "## Means, ratios and totals\n",
            f"The coverage of 95% intervals, from {replicates} data sets for each line, so with an "
            f"error of {np.sqrt(0.95 * 0.05 / replicates):.1%}. Poisson counts lie in {GROUPS} "
            f"groups of {EACH}, whose effects have an sd of {SD}, and half the groups are treated. "
            "The mixed model's mean is at an effect of zero, and its total is given the groups' "
            "effects. The clustered fit's are over the population of groups.\n",
            "| Fit | `marginal_means` | Their ratio | `average_predictions(total=True)` |",
            "| --- | --- | --- | --- |",
            *lines,
        ]
    )


if __name__ == "__main__":
    print(section(*map(int, sys.argv[1:])))
