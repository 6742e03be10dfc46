"""Every plot draws on the axes that it is given, and on no others."""

import inspect

import numpy as np
import pandas as pd
import pytest

import lgnb_sm
import lgnb_sm.formula.api as smf
from lgnb_sm.results.base import CountResults
from lgnb_sm.results.factorization import FactorizationResults
from lgnb_sm.results.multivariate.results import MultivariateResults

pyplot = pytest.importorskip("matplotlib.pyplot")
pytestmark = pytest.mark.filterwarnings(
    "ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning"
)


@pytest.fixture(scope="module")
def fits():
    rng, t = np.random.default_rng(0), np.arange(60)
    df = pd.DataFrame({"g": t % 2, "t": t // 2, "east": t % 5, "north": t // 15})
    df["y"] = rng.poisson(np.exp(1.5 + np.sin(t / 6)))
    short = {"draws": 40, "burn": 40, "chains": 2, "seed": 1, "progress": False}
    return {
        "posterior": lgnb_sm.LGNB.from_formula("y ~ t", df).fit("mh", **short),
        "series": smf.poisson("y ~ ar1(t | g)", df).fit(),
        "map": smf.poisson("y ~ gp(east, north)", df).fit(),
    }


@pytest.mark.parametrize(
    ("fit", "plot", "count"),
    [
        ("posterior", "rootogram", 1),
        ("posterior", "residuals", 2),
        ("posterior", "trace", 8),
        ("posterior", "posterior", 4),
        ("posterior", "dispersion", 3),
        ("series", "intensity", 2),
        ("map", "intensity", 2),
        ("map", "random_effects", 1),
    ],
)
def test_given_axes(fits, fit, plot, count):
    draw = getattr(fits[fit], f"plot_{plot}")
    pyplot.close("all")
    figure, axes = pyplot.subplots(count + 1)
    with pytest.raises(ValueError, match=f"{count} panel.*has {count + 1} axes"):
        draw(ax=axes)
    with pytest.raises(TypeError, match="not a Figure"):
        draw(ax=figure)
    assert draw(ax=axes[0] if count == 1 else axes[:-1]) is figure
    assert [ax.has_data() for ax in axes] == [True] * count + [False]
    assert len(pyplot.get_fignums()) == 1 and not figure.get_suptitle()
    pyplot.close(figure)


@pytest.mark.parametrize("results", [CountResults, FactorizationResults, MultivariateResults])
def test_every_plot_takes_ax(results):
    plots = [getattr(results, name) for name in dir(results) if name.startswith("plot_")]
    assert plots and all("ax" in inspect.signature(plot).parameters for plot in plots)
