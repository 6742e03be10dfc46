"""The same posteriors for nutpie, in the forms that suit NUTS best."""

import time

import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt

from lgnb_sm.inference.mcmc.chains import diagnose


def _coefficients(design, start):
    """Whitened, so that the sampler sees uncorrelated coordinates of one size."""
    transform = np.linalg.inv(np.linalg.qr(design / np.sqrt(len(design)), mode="r"))
    c = pm.Flat("c", shape=len(transform), initval=np.linalg.solve(transform, start))
    return pt.dot(transform, c), pt.dot(design @ transform, c)


def _negative_binomial(y, eta, log_r):
    """The log-likelihood in a form that keeps its digits however large r is."""
    alpha, above = pt.exp(-pt.minimum(log_r, 200)), y.size - np.bincount(y).cumsum()[:-1]
    rising = pt.dot(above.astype(float), pt.log1p(np.arange(above.size) * alpha))
    return rising + pt.sum(y * eta - (y + 1 / alpha) * pt.log1p(alpha * pt.exp(eta)))


def _log_gamma_prior(t):
    return 0.01 * t - 0.01 * pt.exp(t)


def lgnb(y, design, offset, start):
    """Non-centred, with the ARD precisions and the rate of r integrated out."""
    with pm.Model() as model:
        b, eta = _coefficients(design, start)
        log_sigma2, log_r = pm.Flat("log_sigma2", initval=-3), pm.Flat("log_r", initval=3)
        sigma2, z = pt.exp(log_sigma2), pm.Normal("z", shape=y.size)
        beta = b - np.eye(len(start))[0] * (sigma2 / 2 + log_r)
        prior = _log_gamma_prior(-log_sigma2) - 0.51 * pt.sum(pt.log1p(beta**2 / 0.02))
        prior += 0.01 * log_r - 0.02 * pt.softplus(log_r - np.log(0.01))
        eta += offset + pt.sqrt(sigma2) * z - sigma2 / 2
        pm.Potential("density", prior + _negative_binomial(y, eta, log_r))
        pm.Deterministic("params", pt.concatenate([b, pt.stack([sigma2, pt.exp(-log_r)])]))
    return model


def car(y, design, offset, start, weights, form):
    """``form`` is "centred", "scaled" (by tau) or "whitened" (in the map's eigenvectors)."""
    sums, (i, j) = weights.sum(axis=1), weights.nonzero()
    values, vectors = np.linalg.eigh(weights.toarray() / np.sqrt(np.outer(sums, sums)))
    with pm.Model() as model:
        b, eta = _coefficients(design, start)
        log_r, log_tau = pm.Flat("log_r", initval=3), pm.Flat("log_tau", initval=1)
        rho, z = pm.Uniform("rho", 1 / values[0], 1), pm.Flat("z", shape=y.size)
        tau, prior = pt.exp(log_tau), _log_gamma_prior(log_r) + _log_gamma_prior(log_tau)
        if form == "whitened":
            effect = pt.dot(vectors / np.sqrt(sums)[:, None], z / pt.sqrt(tau * (1 - rho * values)))
            prior -= pt.dot(z, z) / 2
        else:
            effect, unit = (z, z * pt.sqrt(tau)) if form == "centred" else (z / pt.sqrt(tau), z)
            square = pt.dot(sums, unit**2) - 2 * rho * pt.dot(unit[i[i < j]], unit[j[i < j]])
            prior += (
                pt.sum(pt.log1p(-rho * values)) - square + (form == "centred") * y.size * log_tau
            ) / 2
        pm.Potential("density", prior + _negative_binomial(y, eta + offset + effect, log_r))
        pm.Deterministic("params", pt.concatenate([b, pt.stack([pt.exp(-log_r), tau, rho])]))
    return model


def runner(model):
    """Compile once. The result maps a seed to the seconds, smallest ESS and largest R-hat."""
    compiled = nutpie.compile_pymc_model(model, var_names=["params"])

    def run(seed):
        begun = time.perf_counter()
        trace = nutpie.sample(
            compiled, chains=4, cores=2, seed=seed, progress_bar=False, save_warmup=False
        )
        seconds = time.perf_counter() - begun
        rhat, ess = diagnose(trace.posterior["params"].to_numpy())
        return {"seconds": seconds, "ess": ess.min(), "rhat": rhat.max()}

    return run
