"""Time and held-out fit of `factorize`, beside glmpca and scikit-learn's KL NMF."""

import time

import numpy as np
import scale
from harness import measure, serve, table, timed
from scipy import sparse, stats

RANK = 5


def problem():
    counts, truth = scale.table()
    return counts, truth, np.random.default_rng(1).random(counts.shape) < 0.1


def filled(counts, mask):
    """The peers take no mask, so masked cells get what the two margins of the rest predict."""
    seen = counts * ~mask
    rows, columns = (seen.sum(axis=axis) / (~mask).sum(axis=axis) for axis in (1, 0))
    return np.where(mask, np.outer(rows, columns) / seen[~mask].mean(), counts)


def scored(means, seconds, cpu):
    counts, truth, mask = problem()
    means = np.maximum(means[mask], 1e-6)
    return {
        "seconds": seconds,
        "cpu": cpu,
        "correlation": np.corrcoef(np.log(means), truth[mask])[0, 1],
        "loglike": stats.nbinom.logpmf(counts[mask], 2, 2 / (2 + means)).mean(),
    }


def once(work):
    begun = time.process_time()
    result, seconds = timed(work, 1)
    return result, seconds, time.process_time() - begun


def ours(rank=RANK):
    from lgnb_sm.models.factorization import factorize

    counts, _, mask = problem()
    counts = sparse.csr_array(counts)
    res, *times = once(lambda: factorize(counts, int(rank), mask=mask, seed=1))
    own = {"heldout": res.heldout_llf / res.n_heldout, "converged": bool(res.converged)}
    return scored(res.predict(), *times) | own


def glmpca():
    from glmpca.glmpca import glmpca

    counts, _, mask = problem()
    counts = filled(counts, mask)
    np.random.seed(1)  # noqa: NPY002 (glmpca starts from the global generator)
    res, *times = once(lambda: glmpca(counts.T, RANK, fam="nb"))
    log_means = res["factors"] @ res["loadings"].T + res["coefX"].T
    return scored(np.exp(log_means) * counts.mean(axis=1, keepdims=True), *times)


def nmf():
    from sklearn.decomposition import NMF

    counts, _, mask = problem()
    counts = filled(counts, mask)
    model = NMF(RANK + 1, beta_loss="kullback-leibler", solver="mu", max_iter=1000, random_state=1)
    weights, *times = once(lambda: model.fit_transform(counts))
    return scored(weights @ model.components_, *times)


def section():
    cases = {"`factorize`": "ours", "glmpca, NB": "glmpca", "scikit-learn NMF, KL": "nmf"}
    found = {name: measure("factorization", case) for name, case in cases.items()}
    rows = [
        [name, f"{x['seconds']:.1f}", f"{x['correlation']:.3f}", f"{x['loglike']:.4f}"]
        for name, x in found.items()
    ]
    mine, theirs, _ = found.values()
    share = mine["seconds"] / theirs["seconds"]
    ranks = {k: measure("factorization", "ours", *[k] * (k != RANK)) for k in (0, 3, 4, 5, 6, 8)}
    scores = [f"{x['heldout']:.4f}" for x in ranks.values()]
    times = ["Seconds", *(f"{x['seconds']:.1f}" for x in ranks.values())]
    assert mine["converged"]
    return "\n\n".join(
        [
            "## Factorizing a table",
            "`scale.table()` has 2,000 rows, 500 columns and rank 5, and a tenth of its cells are "
            "masked. The peers take no mask, so they get those cells filled from the row and "
            "column means of the rest. NMF has no margins and gets a sixth component. The last "
            "two columns are of the masked cells: the correlation of fitted and true log-means, "
            "and the mean NB2 log-likelihood at each method's means and the true r of 2.",
            table(["Fit", "Seconds", "Correlation", "Log-likelihood"], rows),
            f"`factorize` takes {share:.2f} of glmpca's time.",
            table(["Rank", *map(str, ranks)], [["`heldout_llf` for each cell", *scores], times]),
        ]
    )


if __name__ == "__main__":
    serve(globals())
