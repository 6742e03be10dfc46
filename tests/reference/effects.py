"""Recompute effects.json by NUTS, and print each gap to it in posterior sds.

It needs PyMC, nutpie and the data in LGNB_SM_DATA. The priors are flat coefficients,
Gamma(0.01, 0.01) for r and tau, and rho uniform over its valid range; Scotland has its own.
"""

import json
import os
from pathlib import Path

import numpy as np
import nutpie
import pandas as pd
import patsy
import pymc as pm
import pytensor.tensor as pt

HERE = Path(__file__).parent
FOLDERS = HERE.parent.parent / "lgnb_sm" / "datasets", Path(os.environ.get("LGNB_SM_DATA", "."))


def read(name):
    return pd.read_csv(next(path for at in FOLDERS if (path := at / f"{name}.csv").exists()))


def vague(name):
    """The log of a Gamma(0.01, 0.01) variable."""
    t = pm.Flat(f"log_{name}", initval=2)
    pm.Potential(f"prior_{name}", 0.01 * t - 0.01 * pt.exp(t))
    return t


def on_a_map(name, areas, kind, own_priors):
    """An effect of precision tau (D - rho W) or tau M'M, from normals along W's eigenvectors."""
    edges, weights = read(f"{name}_edges"), np.zeros((len(areas),) * 2)
    i, j = (pd.Index(areas).get_indexer(edges[end]) for end in "ij")
    weights[i, j] = weights[j, i] = 1
    root = np.sqrt(np.maximum(weights.sum(axis=1), 1))
    values, vectors = np.linalg.eigh(weights / np.outer(root, root))
    tau = pm.Gamma("tau", 2, 2) if own_priors else pm.Deterministic("tau", pt.exp(vague("tau")))
    rho = pm.Uniform("rho", 0 if own_priors else 1 / values[0], 1)
    z = pm.Normal("z", shape=root.size)
    gaps = 1 - rho * values
    along = z / pt.sqrt(gaps) if kind == "car" else pt.dot(vectors.T, root * z) / gaps
    return pt.dot(vectors / root[:, None], along) / pt.sqrt(tau)


def model_of(key, entry):
    """The model of an entry, whose key is its data, its family and any effect."""
    name, _, kind = key.partition(f"_{entry['family']}")
    data, kind, own_priors = read(name), kind.lstrip("_"), name == "scotland"
    y, x = patsy.dmatrices(entry["formula"], data, return_type="dataframe")
    offset = np.log(data[entry["exposure"]].to_numpy()) if entry["exposure"] else 0
    with pm.Model() as model:
        if own_priors:
            b = pm.Normal("b", shape=x.shape[1])
        else:  # whitened, about the overall rate
            transform = np.linalg.inv(np.linalg.qr(x / np.sqrt(len(x)), mode="r"))
            rate = np.log(y.to_numpy().mean() / np.mean(np.exp(offset))) * np.eye(x.shape[1])[0]
            b = rate + pt.dot(transform, pm.Flat("c", shape=x.shape[1]))
        eta = pt.dot(x.to_numpy(), b) + offset
        pm.Deterministic("slopes", b[x.columns.get_indexer(entry["slopes"])])
        if kind == "groups":
            tau = pm.Deterministic("tau", pt.exp(vague("tau")))
            codes = pd.factorize(data.subject)[0]
            eta += pm.Normal("z", shape=data.subject.nunique())[codes] / pt.sqrt(tau)
        elif kind:
            eta += on_a_map(name, data.district if own_priors else data.county, kind, own_priors)
        counts = y.to_numpy().ravel()
        if entry["family"] == "poisson":
            pm.Poisson("y", pt.exp(eta), observed=counts)
        else:
            alpha = pm.Deterministic("alpha", pt.exp(-vague("r")))
            pm.NegativeBinomial("y", mu=pt.exp(eta), alpha=1 / alpha, observed=counts)
    return model


if __name__ == "__main__":
    for key, entry in json.loads((HERE / "effects.json").read_text()).items():
        names = ["slopes", *entry["means"]]
        compiled = nutpie.compile_pymc_model(model_of(key, entry), var_names=names)
        draws = nutpie.sample(
            compiled, draws=6000, chains=4, cores=1, seed=1, target_accept=0.9, progress_bar=False
        ).posterior
        slopes = draws["slopes"].to_numpy().reshape(-1, len(entry["slopes"]))
        gaps = {
            "slope means": (slopes.mean(axis=0) - entry["slope_mean"]) / entry["slope_sd"],
            "slope sds": slopes.std(axis=0) / entry["slope_sd"] - 1,
        }
        for name, quartiles in entry["quartiles"].items():
            own = draws[name].to_numpy()
            gaps[name] = (np.quantile(own, [0.25, 0.5, 0.75]) - quartiles) / own.std()
        print(key, {name: round(float(np.abs(gap).max()), 3) for name, gap in gaps.items()})
