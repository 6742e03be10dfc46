"""A maximum and its effects, in the user's units."""

from __future__ import annotations

import numpy as np
from scipy import linalg
from statsmodels.tools.numdiff import approx_fprime

from lgnb_sm._numeric import Array
from lgnb_sm.inference.algebra import flat
from lgnb_sm.inference.likelihood import Likelihood
from lgnb_sm.inference.optimize.newton import Optimum
from lgnb_sm.regression.estimates import EffectModes
from lgnb_sm.regression.specification import Specification


def level_variance(model: Specification, found: Optimum) -> float:
    """That of a shift in all absorbed effects. Means share it, whatever their number of levels."""

    def curvature(part: Likelihood) -> tuple[float]:
        derivatives = part.distribution.linear_derivatives
        return (
            part.weighted_jet(derivatives, part.arguments_with(found.x, found.effects))[2].sum(),
        )

    return -1 / model.likelihood.fold(curvature)[0]


def reported(model: Specification, found: Optimum, covariance: Array) -> tuple[Array, Array]:
    """``params`` and their covariance."""
    k, size = len(model.transform), found.x.size
    params, jacobian = model.transform @ found.x[:k], model.transform
    if size > k:
        report, theta = model.likelihood.system.report, found.x[k:]
        # One-sided, for the sake of a standard deviation of zero.
        slopes = approx_fprime(theta, report, 1e-7).reshape(theta.size, -1)
        # Where one sd is zero, what it does not make zero depends on its square.
        values = report(theta)
        scales = model.likelihood.system.scales
        slopes[np.ix_(values != 0, scales[theta[scales] == 0])] = 0
        params = np.append(params, values)
        jacobian = linalg.block_diag(jacobian, np.nan_to_num(slopes, posinf=0, neginf=0))
    return params, jacobian @ covariance[:size, :size] @ jacobian.T


def record(model: Specification, found: Optimum, covariance: Array) -> EffectModes:
    """The effects' modes, and their slopes in the parameters, in the user's units."""
    assert found.modes is not None
    k, p, system = len(model.transform), model.k_coef, model.likelihood.system
    transform = linalg.block_diag(model.transform, np.eye(len(covariance) - k))
    slopes = found.modes.slopes.copy()
    slopes[:, :k] = np.linalg.solve(model.transform.T, slopes[:, :k].T).T
    coefficients = np.column_stack(
        [(model.transform @ found.x[:k])[:p], np.eye(p, slopes.shape[1])]
    )
    both = np.column_stack([found.modes.values, slopes])
    both = model.absorption.restored(model.gaussian, both, coefficients)
    both = model.absorption.normalised(system, both)
    slopes = np.column_stack(
        [both[:, 1:], *(flat.common_level(system) for _ in range(model.k_level))]
    )
    return EffectModes(
        both[:, 0].copy(),
        found.x[k:],
        slopes,
        transform @ covariance @ transform.T,
        found.modes.precision,
    )
