"""Models without a formula's effects, beside nutpie, glum and statsmodels."""

import functools
import statistics

import harness
from harness import HERE, output, table, verdict

TITLES = {
    "nascar": "NASCAR",
    "motorins": "motor",
    "biochemists": "biochemists",
    "carolina": "North Carolina",
    "lattice": "55 x 55 lattice",
}
MILLION = ("large", "LGNB", "gibbs", 10**6, 10)


measure = functools.partial(harness.measure, "cases")


def sampling():
    cases = [
        (name, method, nascar if name == "nascar" else times)
        for method, nascar, times in (("mh", 50, 20), ("gibbs", 25, 5))
        for name in list(TITLES)[:3]
    ]
    rows = []
    for name, method, times in [*cases, ("carolina", "gibbs", 10), ("lattice", "gibbs", 10)]:
        ours, theirs = measure("ours", name, method), measure("nutpie", name)
        ratio, form = (
            ours["rate"] / theirs["rate"],
            f" ({theirs['form']})" if "form" in theirs else "",
        )
        rows.append(
            [
                f"{'NB2-CAR' if form else f'LGNB `{method}`'}, {TITLES[name]}",
                f"{ours['seconds']:.2f}",
                f"{ours['rate']:,.0f}",
                f"{theirs['rate']:,.1f}{form}",
                f"{theirs['rhat']:.3f}",
                f"{ratio:,.1f}",
                verdict(f"{times}", ratio >= times),
            ]
        )
    return table(
        [
            "Fit",
            "Seconds",
            "ESS/s",
            "nutpie ESS/s",
            "nutpie's worst R-hat",
            "Ratio",
            "Target ratio",
        ],
        rows,
    )


def million():
    glum, poisson, nb2 = (
        measure("peer", name)["seconds"] for name in ("glum", "Poisson", "NegativeBinomial")
    )
    limits = [
        ("Poisson", "mle", f"glum {glum:.2f}, statsmodels {poisson:.2f}", "glum's time", glum),
        ("NegativeBinomial", "mle", f"statsmodels {nb2:.2f}", "1/6 of that", nb2 / 6),
        ("LGNB", "mle", "", "3 times statsmodels' NB2", 3 * nb2),
        ("LGNB", "vb", "", "3 times statsmodels' NB2", 3 * nb2),
    ]
    rows = []
    for kind, method, peers, target, limit in limits:
        full, tenth = (measure("large", kind, method, size, 20) for size in (10**6, 10**5))
        growth = full["seconds"] / tenth["seconds"]
        rows.append(
            [
                f"{kind} `{method}`",
                f"{full['seconds']:.2f}",
                peers,
                verdict(target, full["converged"] and full["seconds"] <= limit),
                verdict(f"{growth:.1f}", growth <= 12),
                verdict(f"{full['megabytes']:.0f}", full["megabytes"] * 2**20 < 780e6),
            ]
        )
    header = [
        "Fit",
        "Seconds",
        "Peers' seconds",
        "Target",
        "Time over that for 1e5 rows (at most 12)",
    ]
    return table([*header, "Peak MiB (below 744)"], rows)


def large_posteriors():
    cases = [
        ("LGNB `mh`, 1e4 x 10", ("large", "LGNB", "mh", 10**4, 10), None),
        ("LGNB `mh`, 1e5 x 10", ("large", "LGNB", "mh", 10**5, 10), 60),
        ("LGNB `gibbs`, 1e4 x 10", ("large", "LGNB", "gibbs", 10**4, 10), None),
        ("LGNB `gibbs`, 1e5 x 10", ("large", "LGNB", "gibbs", 10**5, 10), 120),
        ("LGNB `gibbs`, 1e6 x 10", MILLION, 60),
        (
            "LGNB `gibbs`, ARD, 1,000 x 200 with 10 real effects",
            ("large", "LGNB", "gibbs", 1000, 200, 10),
            12,
        ),
        ("LGNB `gibbs`, NASCAR", ("ours", "nascar", "gibbs"), 2),
        ("NB2-CAR, 55 x 55 lattice", ("ours", "lattice", "gibbs"), 300),
    ]
    rows = []
    for title, case, limit in cases:
        found = measure(*case)
        met = found.get("converged", found["rhat"] < 1.01) and found["seconds"] <= (limit or 0)
        cells = [f"{found['seconds']:.1f}", f"{found['rhat']:.4f}", f"{found['megabytes']:.0f}"]
        rows.append([title, *cells, verdict(f"{limit} s", met) if limit else ""])
    return table(["Fit", "Seconds", "Worst R-hat", "Peak MiB", "Target"], rows)


def million_memory():
    peak = measure(*MILLION)["megabytes"] * 2**20 / 1e6
    return f"{peak:.0f} MB ({verdict('below 540 MB', peak < 540)})"


def awkward():
    runs = measure("awkward")
    seconds, converged = runs["seconds"], sum(runs["converged"])
    quick = sum(time <= 3 for time in seconds)
    cells = [
        f"{statistics.median(seconds):.1f}",
        f"{quick} ({verdict('54', quick >= 54)})",
        f"{max(seconds):.1f} ({verdict('10 s', max(seconds) <= 10)})",
        f"{converged:.0f} ({verdict('57', converged >= 57)})",
    ]
    return table(["Median seconds", "Fits within 3 s", "Slowest", "Converged"], [cells])


def import_time():
    code = "import time, statsmodels.formula.api; t = time.time()\n"
    code += "import lgnb_sm; print(time.time() - t)"
    seconds = statistics.median(float(output("-c", code)) for _ in range(7))
    return f"{seconds:.2f} s ({verdict('at most 0.2 s', seconds <= 0.2)})"


def section():
    makers = million, sampling, large_posteriors, million_memory, awkward, import_time
    parts = {part.__name__: part() for part in makers}
    return (HERE / "page.md").read_text().format(**parts)
