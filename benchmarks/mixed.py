"""Mixed models by Laplace's method, beside glmm and gpboost."""

import numpy as np
import scale
from harness import measure, seconds_of, serve, table, timed

#: The sizes of each problem, and its peers.
PROBLEMS = {
    "intercepts": ((100_000, 5000), ("glmm", "gpboost")),
    "slopes": ((50_000, 2000), ("glmm",)),
    "crossed": ((50_000, 2000, 500), ("glmm", "gpboost")),
}


def ours(name, times):
    import lgnb_sm.formula.api as smf

    formula, frame = getattr(scale, name)(*(int(times) * size for size in PROBLEMS[name][0]))
    repeats = 3 if times == "1" else 1
    res, seconds = timed(lambda: smf.negativebinomial(formula, frame).fit(quadrature=1), repeats)
    return {"seconds": seconds, "llf": res.llf, "converged": res.converged}


def compoisson():
    import lgnb_sm.formula.api as smf

    formula, frame = scale.intercepts(20_000, 1000)
    res, seconds = timed(lambda: smf.compoisson(formula, frame).fit(), 1)
    return {"seconds": seconds, "converged": res.converged}


def glmm(name):
    import glmm

    formula, frame = getattr(scale, name)()
    frame = frame.astype(dict.fromkeys({"g", "a", "b"} & set(frame), str))
    return {"seconds": timed(lambda: glmm.fit(frame, formula, "negativebinomial"))[1]}


def gpboost(name):
    import gpboost

    frame = getattr(scale, name)()[1]
    groups = frame.filter(["g", "a", "b"]).to_numpy()
    design = np.column_stack([np.ones(len(frame)), frame.filter(like="x")])

    def fit():
        model = gpboost.GPModel(group_data=groups, likelihood="negative_binomial")
        return model.fit(y=frame.y.to_numpy(), X=design).get_coef(std_err=True)

    return {"seconds": timed(fit)[1]}


def section():
    rows = []
    for name, (_, peers) in PROBLEMS.items():
        own, tenfold = measure("mixed", "ours", name, 1), measure("mixed", "ours", name, 10)
        theirs = {peer: measure("mixed", peer, name)["seconds"] for peer in peers}
        share = own["seconds"] / min(theirs.values())
        rows.append(
            [
                f"`{name}`",
                f"{own['llf']:.3f}",
                seconds_of(own, 2),
                ", ".join(f"{peer} {seconds:.2f}" for peer, seconds in theirs.items()),
                f"{share:.2f}",
                f"{own['megabytes']:.0f}",
                f"{tenfold['seconds']:.1f} s, {tenfold['megabytes']:.0f} MiB"
                + ("" if tenfold["converged"] else ", not converged"),
            ]
        )
    dearest = seconds_of(measure("mixed", "compoisson"))
    header = ["Problem", "Log-likelihood", "Seconds", "Peers' seconds"]
    header += ["Share of the fastest", "Peak MiB", "Ten times the rows and groups"]
    return f"""## Mixed models by maximum likelihood

{table(header, rows)}

NB2 with `quadrature=1`, from the formula to the standard errors, as the median of three. The
problems are in `benchmarks/scale.py`: 100,000 rows in 5,000 groups; 50,000 rows with correlated
slopes in 2,000; and 50,000 rows with 2,000 levels crossed with 500. The peers may use every core.
Factors that are crossed at random leave a dense matrix for the smaller one. Where that is large, a
[series with a bound on its error](methods/laplace.md) takes the place of its factor.

A COM-Poisson with 1,000 intercepts on 20,000 rows takes {dearest} s.
"""


if __name__ == "__main__":
    serve(globals())
