"""Draw the figure of docs/factorization.md. Run it with `make figures`."""

from pathlib import Path

import numpy as np
from matplotlib import pyplot

import lgnb_sm
from lgnb_sm.models.factorization import factorize
from lgnb_sm.results.plots.canvas import LINE

counts, ranks = lgnb_sm.datasets.load("soil_mites").iloc[:, :35], range(7)
fold = np.random.default_rng(1).integers(5, size=counts.shape)
heldout = [
    sum(factorize(counts, rank, mask=fold == k, seed=1).heldout_llf for k in range(5))
    for rank in ranks
]
print(np.round(heldout, 1))
figure, (left, right) = pyplot.subplots(1, 2, figsize=(9.5, 4), layout="constrained")
left.plot(ranks, heldout, "o-", color=LINE)
left.set(xlabel="Rank", ylabel="Held-out log-likelihood", title="Five folds of the cells")
factorize(counts, 2, seed=1).plot_ordination(ax=right)
figure.savefig(Path(__file__).parents[1] / "docs" / "img" / "factorization.png", dpi=90)
