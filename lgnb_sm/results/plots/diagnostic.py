"""Diagnostic plots. Each returns a Matplotlib figure."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from scipy import special, stats

from lgnb_sm._numeric import Array, check_level, evenly_spaced, quiet
from lgnb_sm._typing import Seed
from lgnb_sm.results.fitted import Fitted
from lgnb_sm.results.plots.canvas import FILL, GUIDE, LINE, AxesLike, Figure, literal, panels
from lgnb_sm.results.tables import summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_BARS, _MOST_PANELS, _MOST_POINTS = 60, 24, 5000


def rootogram_table(results: Fitted, max_count: int | None) -> tuple[Array, Array, Array]:
    """Each bar's last count, and its observed and expected frequency. Large counts share bars.

    So do the counts of a range, and no bar reaches into an open-ended one.
    """
    results.model.require_counts()
    (y, upper), rows, mixture = results._bounds, results._rows, results._mixture
    top = (
        max(np.quantile(y, 0.995) if y.max() > 30 else y.max(), 1)
        if max_count is None
        else max_count
    )
    weights = results.model.case_weights
    if top <= _MOST_BARS or (max_count is not None and top <= 500):
        ends = np.arange(int(top) + 1)
        expected = np.array([weights @ mixture.pmf(rows, count) for count in ends.tolist()])
    else:
        space = np.geomspace if top > 10 * np.median(y) else np.linspace
        width = 1 if space is np.geomspace else np.ceil((top + 1 - y.min()) / 24)
        ends = np.unique(np.ceil(space(max(y.min(), 1), top + 1, 24) / width) * width - 1)
        few = mixture.thinned(16)
        below = [weights @ (1 - few.sf(rows, np.full(y.size, end))) for end in ends]
        expected = np.maximum(np.diff(below, prepend=0), 0)
    whole = np.array([not ((y <= end) & (end < upper)).any() for end in ends], bool)
    if not whole.any():
        raise ValueError(
            "plot_rootogram() has no bar to draw, as the ranges of upper= overlap at every count. "
            "Use plot_residuals()."
        )
    if not whole.all():
        ends, expected = ends[whole], np.diff(expected.cumsum()[whole], prepend=0)
    return ends, np.bincount(np.searchsorted(ends, y), weights, ends.size + 1)[:-1], expected


def rootogram(results: Fitted, max_count: int | None, ax: AxesLike | None) -> Figure:
    """Bars of √observed frequency that hang from the curve of √expected frequency."""
    ends, observed, expected = rootogram_table(results, max_count)
    (ax,) = panels(ax, 1, (6.4, 4))
    at, seen, curve = np.arange(ends.size), np.sqrt(observed), np.sqrt(expected)
    ax.use_sticky_edges = False
    ax.bar(at, seen, bottom=curve - seen, color=FILL, edgecolor="white", label="Observed")
    ax.plot(at, curve, "o-", color=LINE, markersize=3, label="Expected")
    ax.axhline(0, color=GUIDE, linewidth=1)
    grouped = ends[-1] != at[-1]
    ticks = at[:: -(-at.size // (8 if grouped else 16))]
    ax.set_xticks(ticks, [f"{end:.4g}" for end in ends[ticks]])
    ax.set_xlabel(literal(results.model.endog_names) + " (upper end of each bar)" * bool(grouped))
    ax.set(ylabel="Square root of frequency", title=f"Hanging rootogram: {summary.label(results)}")
    ax.legend(frameon=False)
    return ax.figure


def residuals(results: Fitted, seed: Seed, ax: AxesLike | None = None) -> Figure:
    """Randomised quantile residuals: a normal QQ plot, and against the fitted mean."""
    values, fitted = np.asarray(results.resid_quantile(seed)), results.fittedvalues
    left, right = panels(ax, 2, (9, 4))
    normal = special.ndtri((np.arange(values.size) + 0.5) / values.size)
    style = {"s": 10, "alpha": 0.6, "linewidths": 0, "rasterized": values.size > _MOST_POINTS}
    left.scatter(normal, np.sort(values), **style)
    left.axline((0, 0), slope=1, color=LINE, linewidth=1)
    left.set(
        xlabel="Normal quantile", ylabel="Randomised quantile residual", title="Normal QQ plot"
    )
    right.scatter(fitted, values, **style)
    for level in (-2, 0, 2):
        right.axhline(
            level, color=GUIDE if level else LINE, linewidth=1, linestyle=":" if level else "-"
        )
    right.set(xlabel="Fitted mean", title="Against the fitted mean")
    if fitted.max() > 50 * fitted.min() > 0:
        right.set_xscale("log")
    return left.figure


def _chosen(results: Fitted, params: str | Sequence[str] | None) -> list[int]:
    """The parameters asked for; by default all, or the first ones and the dispersion."""
    names, p = results.model.param_names, results.model.k_coef
    if params is None:
        return [*range(min(p, _MOST_PANELS - len(names) + p)), *range(p, len(names))]
    params = [params] if isinstance(params, str) else list(params)
    if unknown := [name for name in params if name not in names]:
        raise ValueError(f"Unknown parameter(s) {unknown}. Choose from {names}.")
    return [names.index(name) for name in params]


def trace(
    results: Fitted, params: str | Sequence[str] | None, ax: AxesLike | None = None
) -> Figure:
    """For each parameter, each chain's draws and their autocorrelation."""
    from statsmodels.tsa.stattools import acf

    results._require("plot_trace()")
    chosen = _chosen(results, params)
    size = 9, 0.6 + 1.3 * len(chosen)
    axes = panels(ax, 2 * len(chosen), size, 2, width_ratios=(3, 1), sharex="col")
    for j, path, lags in zip(chosen, axes[::2], axes[1::2], strict=True):
        for chain in results._chains[..., j]:
            path.plot(chain, linewidth=0.4, alpha=0.7)
            if chain.std() > 0:
                lags.plot(acf(chain, nlags=min(30, chain.size - 1)), linewidth=1)
        path.set_title(literal(results.model.param_names[j]), loc="left", fontsize="medium")
        lags.axhline(0, color=GUIDE, linewidth=0.8)
        lags.set_title(f"R-hat {results.rhat[j]:.3f}, ESS {results.ess[j]:.0f}", fontsize="small")
    axes[-2].set_xlabel("Draw")
    axes[-1].set_xlabel("Autocorrelation at lag")
    return axes[0].figure


def _histogram(ax: Axes, draws: Array, limits: tuple[float, float] | None = None) -> None:
    low, high = limits or np.quantile(draws[np.isfinite(draws)], [0.001, 0.995])
    ax.hist(draws, bins=40, range=(low, high), density=True, color=FILL)
    ax.set_yticks([])


def _normal_curve(ax: Axes, mean: float, sd: float, lowest: float) -> None:
    x = np.linspace(max(mean - 4 * sd, lowest), mean + 4 * sd, 200)
    ax.fill_between(x, stats.norm.pdf(x, mean, sd), color=FILL)
    ax.set_yticks([])


@quiet
def posterior(
    results: Fitted, params: str | Sequence[str] | None, alpha: float, ax: AxesLike | None = None
) -> Figure:
    """Each parameter's histogram of draws, or normal curve, with its estimate and interval."""
    check_level(alpha)
    chosen, limits = _chosen(results, params), results.conf_int(alpha)
    columns = min(len(chosen), 3)
    rows = -(-len(chosen) // columns)
    axes = panels(ax, len(chosen), (3 * columns, 0.4 + 2 * rows), columns)
    if ax is None:
        kind = "Normal approximations" if results._fit.draws is None else "Posteriors"
        axes[0].figure.suptitle(f"{kind}, with estimates and {100 * (1 - alpha):g}% intervals")
    for j, ax in zip(chosen, axes, strict=True):
        if results._fit.draws is None:
            _normal_curve(
                ax,
                results.params[j],
                results.bse[j],
                0 if j >= results.model.k_coef and limits[j, 0] >= 0 else -np.inf,
            )
        else:
            _histogram(ax, results._flat[:, j])
        ax.axvline(results.params[j], color=LINE, linewidth=1.2)
        for limit in limits[j][np.isfinite(limits[j])]:
            ax.axvline(limit, color=GUIDE, linewidth=1, linestyle=":")
        ax.set_title(literal(results.model.param_names[j]), fontsize="medium")
        ax.locator_params(axis="x", nbins=4)
    return axes[0].figure


@quiet
def dispersion(results: Fitted, ax: AxesLike | None = None) -> Figure:
    """The gamma and lognormal parts of the dispersion, or their posteriors.

    ``log(1 + kappa)`` is ``sigma2 + log(1 + alpha)``, which gives each part's share.
    """
    results._require("plot_dispersion()")
    d, posterior = results.model.distribution, results._fit.draws is not None
    theta = np.exp(results._log_theta) if posterior else results._theta[None]
    values = d.named(theta.T)
    sigma2, alpha = (values.get(name, 0.0) + np.zeros(len(theta)) for name in ("sigma2", "alpha"))
    if not (posterior and d.dispersion):
        (ax,) = panels(ax, 1, (6.4, 2.4))
        other = d.count.dispersion_label
        parts = [np.log1p(alpha[0] if d.has_normal_effect else results.kappa), sigma2[0]]
        ax.bar_label(ax.barh([f"{other} part", "Lognormal part"], parts, color=FILL), fmt=" %.3g")
        ax.set(xlabel="Contribution to log(1 + kappa)", title=f"kappa = {results.kappa:.3g}")
        ax.margins(x=0.15)
        return ax.figure
    both = d.count.has_normal_effect and "alpha" in values
    axes = panels(ax, 1 + 2 * both, (10 if both else 5, 3.4))
    _histogram(axes[0], results.kappa_draws)
    axes[0].set(xlabel="kappa", title="Total dispersion")
    if both:
        _histogram(axes[1], sigma2 / (sigma2 + np.log1p(alpha)), (0, 1))
        axes[1].set(xlabel="Lognormal share of log(1 + kappa)", title="Its split")
        some = evenly_spaced(sigma2.size, 2000)
        axes[2].scatter(alpha[some], sigma2[some], s=5, alpha=0.4, linewidths=0)
        axes[2].set(xlabel="alpha (gamma part)", ylabel="sigma2 (lognormal part)", title="Draws")
    return axes[0].figure
