"""Before-after studies of a treatment that does nothing: python before_after.py [REPLICATES]"""

import sys

import numpy as np
import pandas as pd

import lgnb_sm.formula.api as smf

REFERENCE, CANDIDATES, TREATED, YEARS = 2000, 500, 50, 3

#: Each family's model, and its sites' factors, which have a mean of one.
FAMILIES = {
    "NB2": (smf.negativebinomial, lambda rng, n: rng.gamma(2.5, 0.4, n)),
    "Lognormal-Poisson": (smf.lognormal_poisson, lambda rng, n: rng.lognormal(-0.18, 0.6, n)),
}


def sites(rng, count, factor):
    """Each site's count in two periods, between which its traffic grows by a tenth."""
    rows = pd.DataFrame({"site": np.tile(np.arange(count), 2), "years": YEARS})
    rows["after"] = np.repeat([False, True], count)
    rows["traffic"] = rng.lognormal(0, 0.5, count)[rows.site] * 1.1**rows.after
    rate = 0.8 * rows.traffic**0.7 * factor(rng, count)[rows.site]
    return rows.assign(y=rng.poisson(rate * YEARS))


def replicate(name, seed):
    """The naive ratio, the estimate, and whether its interval holds one."""
    rng, (kind, factor) = np.random.default_rng(seed), FAMILIES[name]
    reference = sites(rng, REFERENCE, factor).query("~after")
    spf = kind("y ~ np.log(traffic)", reference, exposure="years").fit("mle")
    rows = sites(rng, CANDIDATES, factor)
    worst = rows[~rows.after].nlargest(TREATED, "y").site
    study = spf.before_after(rows[rows.site.isin(worst)], site="site", after="after")
    found = study.summary_frame().iloc[0]
    return study.naive, found.estimate, found.lower < 1 < found.upper


def section(replicates=500):
    lines = []
    for name in FAMILIES:
        naive, ratio, covered = np.mean([replicate(name, j) for j in range(replicates)], axis=0)
        error = (covered * (1 - covered) / replicates) ** 0.5
        lines.append(f"| {name} | {naive:.3f} | {ratio:.3f} | {covered:.1%} ± {error:.1%} |")
    rows = "\n".join(lines)
    return f"""## Before-after studies

The {TREATED} of {CANDIDATES} sites with the highest counts get a treatment that does nothing,
so the true ratio is one. The model is fitted to {REFERENCE:,} other sites.
The ratios are means of {replicates:,} runs.

| Sites | Naive ratio | `before_after` | 95% intervals that hold one |
|---|---|---|---|
{rows}

After maximum likelihood the interval takes the model as known, so a small reference group lowers
its coverage.
"""


if __name__ == "__main__":
    print(section(*map(int, sys.argv[1:])))
