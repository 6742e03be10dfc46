"""Set the LGNB paper's tables and figures beside ours. Run it with `make replication`."""

import warnings
from pathlib import Path

import numpy as np
from matplotlib import pyplot
from scipy import stats
from statsmodels.tsa.stattools import acf

import lgnb_sm
import lgnb_sm.formula.api as smf

HERE = Path(__file__).parent
DOCS = HERE.parent / "docs"
DATA = {
    "nascar": ("leadchanges ~ laps + drivers + trklen", None),
    "motorins": ("Claims ~ C(Kilometres) + C(Bonus) + C(Make)", "Insured"),
}
# As printed by Zhou et al. (2012): sigma2, r, then the coefficients.
TABLE_1 = {
    "Poisson": (None, None, -0.4903, 0.0021, 0.0516, 0.6104),
    "NB2": (None, 5.2484, -0.5038, 0.0017, 0.0597, 0.5153),
    "LGNB, VB": (0.1396, 18.5825, -3.5271, 0.0015, 0.0674, 0.4192),
    "LGNB, Gibbs": (0.0289, 6.0420, -2.1680, 0.0013, 0.0643, 0.4200),
}
TABLE_2 = {
    "Poisson": (655.6, 485.6),
    "NB2": (138.3, 316.5),
    "Inverse-Gaussian-Poisson": (None, 319.7),
    "LGNB, r = 1000, Gibbs": (117.8, 296.7),
    "LGNB, VB": (126.1, 275.5),
    "LGNB, Gibbs": (129.0, 284.4),
}


def fit_all(name):
    """For each row of the tables, the fit by the published algorithm and the default one."""
    (formula, exposure), data = DATA[name], lgnb_sm.datasets.load(name)

    def both(method, **options):
        model = smf.lgnb(formula, data, exposure=exposure, **options)
        with warnings.catch_warnings(action="ignore"):  # the page explains what they warn of
            published = model.fit(method, collapse=False, seed=1)
        return {"published": published, "default": model.fit(method, seed=1)}

    by_ml = (smf.poisson, smf.negativebinomial, smf.inverse_gaussian_poisson)
    fits = [{"default": kind(formula, data, exposure=exposure).fit()} for kind in by_ml]
    return dict(
        zip(TABLE_2, [*fits, both("gibbs", r=1000), both("vb"), both("gibbs")], strict=True)
    )


def markdown(header, rows, decimals):
    def cell(value):
        return "" if value is None else value if isinstance(value, str) else f"{value:.{decimals}f}"

    return "\n".join(
        f"| {' | '.join(map(cell, row))} |" for row in [header, ["---"] * len(header), *rows]
    )


def table_1(fits):
    rows = []
    for model, printed in TABLE_1.items():
        rows.append([model, "paper", *printed])
        for source, res in fits[model].items():
            if model.startswith("LGNB"):
                values = res.logit_params[["sigma2", "r"]].tolist() + res.logit_params.tolist()[:4]
            else:
                values = [None, res.r if model == "NB2" else None, *res.params.iloc[:4]]
            rows.append(["", source, *values])
    return markdown(
        ["Model", "Source", "σ²", "r", "β₀", "Laps", "Drivers", "Track length"], rows, 4
    )


def table_2(fits):
    def pearson(res):
        return None if res is None else f"{res.pearson_chi2:.1f}" + " †" * (not res.converged)

    rows = [[model] for model in TABLE_2]
    for j, name in enumerate(DATA):
        for row, (model, printed) in zip(rows, TABLE_2.items(), strict=True):
            row += [
                printed[j],
                *(pearson(fits[name][model].get(s)) for s in ("published", "default")),
            ]
    sources = ["paper", "published", "default"]
    return markdown(
        ["Model", *(f"{n}, {s}" for n in ("NASCAR", "Motor") for s in sources)], rows, 1
    )


def kappa_table(fits):
    rows = []
    for name, title in zip(DATA, ("NASCAR", "Motor"), strict=True):
        for model in ("LGNB, Gibbs", "LGNB, VB"):
            for source, res in fits[name][model].items():
                mixing = f"{res.rhat.max():.3f}" if res.method == "gibbs" else None
                plateau = f"{np.mean(res.draws['alpha'] < 1e-3):.2f}"
                rows.append(
                    [title, model, source, res.kappa, res.kappa_draws.std(), plateau, mixing]
                )
    return markdown(
        ["Data", "Model", "Source", "κ", "sd of κ", "P(r > 1000)", "Worst R-hat"], rows, 4
    )


def figure_1():
    mites = lgnb_sm.datasets.load("red_mites")["mites"]
    printed = {"gibbs": 1.0812, "vb": 0.9988, "mle": 1.0246, "mme": 1.1667, "mqle": 0.9947}
    found = {method: lgnb_sm.estimate_dispersion(mites, method, seed=1) for method in printed}
    draws, q, r = found["gibbs"].draws["r"], found["vb"], np.linspace(0.3, 2.5, 300)
    figure, (a, b, c, d) = pyplot.subplots(1, 4, figsize=(11, 2.8), layout="constrained")
    a.hist(draws, 40, range=(0.3, 2.5), density=True)
    b.stem(acf(draws.loc[0], nlags=20), basefmt="k")
    c.plot(r, stats.gamma.pdf(r, (q.r / q.se) ** 2, scale=q.se**2 / q.r))
    d.plot(q.lower_bound[:60])
    a.set(title="(a) Gibbs draws", xlabel="r")
    b.set(title="(b) Their autocorrelation", xlabel="Lag")
    c.set(title="(c) VB density", xlabel="r")
    d.set(title="(d) VB lower bound", xlabel="Iteration")
    figure.savefig(DOCS / "img" / "figure1.png", dpi=80)
    rows = [["paper", *printed.values()], ["ours", *(estimate.r for estimate in found.values())]]
    return markdown(["r", "Gibbs", "VB", "MLE", "MME", "MQLE"], rows, 4), found["gibbs"].mcse


def figure_2(fits):
    figure, axes = pyplot.subplots(2, 2, figsize=(9, 5), sharex="row", layout="constrained")
    panels = [(name, model) for name in DATA for model in ("LGNB, Gibbs", "LGNB, VB")]
    for ax, letter, (name, model) in zip(axes.flat, "abcd", panels, strict=True):
        limits = (0.1, 0.4) if name == "nascar" else (0.005, 0.035)
        for source, res in fits[name][model].items():
            ax.hist(res.kappa_draws, 60, range=limits, density=True, alpha=0.55, label=source)
        ax.axvline(fits[name]["NB2"]["default"].kappa, color="k", linestyle=":", label="NB2 by ML")
        ax.set(
            title=f"({letter}) {'NASCAR' if name == 'nascar' else 'Motor'}: {model}",
            xlabel="kappa",
            yticks=[],
        )
    axes[0, 0].legend(frameon=False)
    figure.savefig(DOCS / "img" / "figure2.png", dpi=80)


def main():
    fits = {name: fit_all(name) for name in DATA}
    mites, mcse = figure_1()
    figure_2(fits)
    parts = {
        "table_1": table_1(fits["nascar"]),
        "table_2": table_2(fits),
        "kappa": kappa_table(fits),
    }
    page = (HERE / "replication_page.md").read_text(encoding="utf-8")
    (DOCS / "replication.md").write_text(
        page.format(mites=mites, mcse=mcse, **parts), encoding="utf-8"
    )


if __name__ == "__main__":
    main()
