"""Models without a formula's effects, beside nutpie, glum and statsmodels."""

import functools
import statistics

import harness
from harness import HERE, output, seconds_of, table

TITLES = {
    "nascar": "NASCAR",
    "motorins": "motor",
    "biochemists": "biochemists",
    "carolina": "North Carolina",
    "lattice": "55 x 55 lattice",
}


measure = functools.partial(harness.measure, "cases")


def sampling():
    cases = [(name, method) for method in ("mh", "gibbs") for name in list(TITLES)[:3]]
    rows = []
    for name, method in [*cases, ("carolina", "gibbs"), ("lattice", "gibbs")]:
        ours, theirs = measure("ours", name, method), measure("nutpie", name)
        form = f" ({theirs['form']})" if "form" in theirs else ""
        rows.append(
            [
                f"{'NB2-CAR' if form else f'LGNB `{method}`'}, {TITLES[name]}",
                f"{ours['seconds']:.2f}",
                f"{ours['rate']:,.0f}",
                f"{theirs['rate']:,.1f}{form}",
                f"{theirs['rhat']:.3f}",
            ]
        )
    return table(["Fit", "Seconds", "ESS/s", "nutpie ESS/s", "nutpie's worst R-hat"], rows)


def million():
    glum, poisson, nb2 = (
        measure("peer", name)["seconds"] for name in ("glum", "Poisson", "NegativeBinomial")
    )
    cases = [
        ("Poisson", "mle", f"glum {glum:.2f}, statsmodels {poisson:.2f}"),
        ("NegativeBinomial", "mle", f"statsmodels {nb2:.2f}"),
        ("LGNB", "mle", ""),
        ("LGNB", "vb", ""),
    ]
    rows = []
    for kind, method, peers in cases:
        full, tenth = (measure("large", kind, method, size, 20) for size in (10**6, 10**5))
        figures = f"{full['seconds'] / tenth['seconds']:.1f}", f"{full['megabytes']:.0f}"
        rows.append([f"{kind} `{method}`", seconds_of(full, 2), peers, *figures])
    header = ["Fit", "Seconds", "Peers' seconds", "Time over that for 1e5 rows", "Peak MiB"]
    return table(header, rows)


def large_posteriors():
    cases = {
        "`mh`, 1e4 x 10": ("mh", 10**4, 10),
        "`mh`, 1e5 x 10": ("mh", 10**5, 10),
        "`gibbs`, 1e4 x 10": ("gibbs", 10**4, 10),
        "`gibbs`, 1e5 x 10": ("gibbs", 10**5, 10),
        "`gibbs`, 1e6 x 10": ("gibbs", 10**6, 10),
        "`gibbs`, ARD, 1,000 x 200 with 10 real effects": ("gibbs", 1000, 200, 10),
    }
    rows = []
    for title, case in cases.items():
        found = measure("large", "LGNB", *case)
        figures = f"{found['rhat']:.4f}", f"{found['megabytes']:.0f}"
        rows.append([f"LGNB {title}", seconds_of(found), *figures])
    return table(["Fit", "Seconds", "Worst R-hat", "Peak MiB"], rows)


def awkward():
    runs = measure("awkward")
    seconds = runs["seconds"]
    cells = f"{statistics.median(seconds):.1f} {max(seconds):.1f} {sum(runs['converged']):.0f}"
    return table(["Median seconds", "Slowest", "Converged"], [cells.split()])


def import_time():
    code = "import time, statsmodels.formula.api; t = time.time()\n"
    code += "import lgnb_sm; print(time.time() - t)"
    seconds = statistics.median(float(output("-c", code)) for _ in range(7))
    return f"{seconds:.2f} s"


def section():
    makers = million, sampling, large_posteriors, awkward, import_time
    parts = {part.__name__: part() for part in makers}
    return (HERE / "page.md").read_text().format(**parts)
