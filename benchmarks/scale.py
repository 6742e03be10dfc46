"""Simulated problems for benchmarks. All but `table` return a formula and a frame."""

import numpy as np
import pandas as pd


def _finish(rng, columns, log_mean, covariates, r=3.0):
    x = rng.standard_normal((len(log_mean), covariates))
    mean = np.exp(log_mean + x @ np.linspace(-0.2, 0.3, covariates))
    frame = pd.DataFrame(x, columns=[f"x{j}" for j in range(covariates)]).assign(**columns)
    frame["y"] = rng.negative_binomial(r, r / (r + mean))
    return "y ~ " + " + ".join(frame.columns[:covariates]), frame


def intercepts(rows=100_000, groups=5_000, seed=1):
    rng = np.random.default_rng(seed)
    g = rng.integers(groups, size=rows)
    formula, frame = _finish(rng, {"g": g}, 0.5 + rng.normal(0, 0.6, groups)[g], 5)
    return formula + " + (1 | g)", frame


def slopes(rows=50_000, groups=2_000, seed=2):
    rng = np.random.default_rng(seed)
    g, t = rng.integers(groups, size=rows), rng.standard_normal(rows)
    u = rng.multivariate_normal([0, 0], [[0.36, 0.06], [0.06, 0.09]], groups)
    formula, frame = _finish(rng, {"g": g, "t": t}, 0.5 + u[g, 0] + u[g, 1] * t, 5)
    return formula + " + t + (1 + t | g)", frame


def crossed(rows=50_000, first=2_000, second=500, seed=3):
    rng = np.random.default_rng(seed)
    a, b = rng.integers(first, size=rows), rng.integers(second, size=rows)
    effects = rng.normal(0, 0.6, first)[a] + rng.normal(0, 0.3, second)[b]
    formula, frame = _finish(rng, {"a": a, "b": b}, 0.5 + effects, 5)
    return formula + " + (1 | a) + (1 | b)", frame


def panel(rows=1_000_000, units=50_000, places=1_000, seed=4):
    """Units mostly stay in one place, which makes the two sets of effects hard to tell apart."""
    rng = np.random.default_rng(seed)
    unit, year = rng.integers(units, size=rows), rng.integers(20, size=rows)
    place = np.where(rng.random(rows) < 0.9, unit % places, rng.integers(places, size=rows))
    effects = rng.normal(0, 0.7, units)[unit] + rng.normal(0, 0.3, places)[place] + 0.02 * year
    formula, frame = _finish(rng, {"unit": unit, "place": place, "year": year}, effects, 5)
    return formula + " | unit + place + year", frame


def tariff(rows=1_000_000, levels=(500, 200, 50, 20, 10), seed=5):
    """Rare claims, an exposure, and factors whose every coefficient is wanted."""
    rng = np.random.default_rng(seed)
    codes = [rng.integers(k, size=rows) for k in levels]
    columns = {f"f{j}": pd.Categorical(c) for j, c in enumerate(codes)}
    years = rng.uniform(0.1, 1, rows)
    effects = sum(rng.normal(0, 0.2, k)[c] for k, c in zip(levels, codes, strict=True))
    formula, frame = _finish(
        rng, columns | {"years": years}, np.log(0.2 * years) + effects, 5, r=1.5
    )
    return formula + " + " + " + ".join(columns), frame


def awkward(seed):
    """A small problem with few informative rows or a large dispersion. The set is seeds 0-59."""
    rng = np.random.default_rng([6, seed])
    rows, covariates = rng.choice([15, 30, 60, 150]), rng.choice([1, 2, 4])
    noise = rng.normal(0, rng.choice([0, 0.5, 1.5]), rows)
    level = rng.choice([-1.0, 1.0, 4.0])
    return _finish(rng, {}, level + noise, covariates, r=rng.choice([0.3, 2.0, 50.0]))


def table(rows=2_000, columns=500, rank=5, seed=7):
    """Mostly zero counts and their true log-means, of low rank beside two margins."""
    rng = np.random.default_rng(seed)
    pattern = rng.standard_normal((rows, rank)) @ rng.normal(0, 0.8 / rank**0.5, (rank, columns))
    log_mean = rng.normal(0, 0.4, (rows, 1)) + rng.normal(-1, 1, columns) + pattern
    return rng.negative_binomial(2, 2 / (2 + np.exp(log_mean))), log_mean
