"""Draw the figure of docs/several-outcomes.md."""

from pathlib import Path

from matplotlib import pyplot

import lgnb_sm
from lgnb_sm.models.multivariate import MultivariateLGNB

species = ["SUCT", "HPAV", "Brachy", "ONOV", "LCIL", "LRUG", "NPRA", "Ceratoz1", "TVEL", "MEGR"]
mites = lgnb_sm.datasets.load("soil_mites")
results = MultivariateLGNB.from_formula(" + ".join(species) + " ~ 1", mites, rank=2).fit("mle")
figure, (left, right) = pyplot.subplots(
    1, 2, figsize=(11, 4.6), width_ratios=(4, 5), layout="constrained"
)
results.plot_correlation(ax=left)
results.plot_ordination(color="water", arrows=7, ax=right)
figure.savefig(Path(__file__).parents[1] / "docs" / "img" / "several-outcomes.png", dpi=90)
