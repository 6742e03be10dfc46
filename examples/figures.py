"""Draw the figures of the README and of mixed models. Run it with `make figures`."""

from pathlib import Path

from matplotlib import pyplot

import lgnb_sm
import lgnb_sm.formula.api as smf

data, formula = lgnb_sm.datasets.load("biochemists"), "art ~ fem + kid5 + ment"
figure, (left, right) = pyplot.subplots(1, 2, figsize=(9, 3.4), sharey=True, layout="constrained")
smf.poisson(formula, data).fit().plot_rootogram(10, ax=left)
smf.lgnb(formula, data).fit(seed=1).plot_rootogram(10, ax=right)
figure.savefig(Path(__file__).parents[1] / "docs" / "img" / "rootograms.png", dpi=90)

seizures = lgnb_sm.datasets.load("epilepsy")
trend = smf.poisson("y ~ lbase + trt + period + (1 + period | subject)", seizures).fit()
trend.plot_random_effects().savefig(
    Path(__file__).parents[1] / "docs" / "img" / "caterpillar.png", dpi=90
)
