"""The regression of endogenous columns on the instruments (docs/methods/instruments.md)."""

from __future__ import annotations

from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy import linalg

from lgnb_sm._numeric import Array
from lgnb_sm.inference.algebra import flat
from lgnb_sm.inputs import instruments
from lgnb_sm.models.fitting.sandwich import Sandwich
from lgnb_sm.regression.absorption import Solver
from lgnb_sm.regression.specification import Specification

_Model = TypeVar("_Model", bound=Specification)

#: The share of a column's spread, below which what the others leave of it is rounding.
_EXPLAINED = 1e-7
#: Staiger and Stock's (1997) rule of thumb.
WEAK_BELOW = 10


class FirstStage(NamedTuple):
    """Weighted least squares of p endogenous columns on the regressors and m excluded instruments.

    Those, less what absorbed effects explain, are ``basis @ root``. The basis is orthonormal under
    the weights, and its last m columns span what the instruments add. ``effects`` holds the
    absorbed effects of the instruments' columns and then of the endogenous ones.
    """

    model: Specification
    weights: Array
    basis: Array
    root: Array
    loadings: Array  # on the basis, shaped (column, p)
    residuals: Array
    effects: Array
    absorbed: Solver

    @classmethod
    def of(cls, model: Specification, weights: Array | None = None) -> FirstStage:
        """Under the model's weights, or under others, for which nothing is checked."""
        sample, mean = model.sample, model.sample.parts[0].formula
        assert mean is not None and mean.instruments is not None and sample.frame is not None
        (endogenous, exogenous), design = instruments.positions(mean), sample.designs[0]
        excluded = mean.instruments.matrix(sample.frame, {})
        raw = np.hstack([design.columns(exogenous), excluded, design.columns(endogenous)])
        own = model.likelihood.frequencies if weights is None else weights
        absorbed = model.absorption.solver(own)
        effects, explained = absorbed(raw * own[:, None])
        more, rest = absorbed((raw - explained) * own[:, None])  # what the ridge has left
        left = raw - explained - rest
        k = len(exogenous) + excluded.shape[1]
        if len(raw) <= raw.shape[1]:
            raise ValueError(f"The first stage has {k} columns but only {len(raw)} rows.")
        q, r = linalg.qr(left * np.sqrt(own)[:, None], mode="economic")
        if weights is None:
            centred = raw - np.average(raw, axis=0, weights=own)
            floor = np.sqrt(own @ (centred * _EXPLAINED) ** 2 + own @ (raw * 1e-13) ** 2)
            _check(model, r, floor, len(exogenous))
        basis = q[:, :k] / np.sqrt(own)[:, None]
        residuals = left[:, k:] - basis @ r[:k, k:]
        return cls(model, own, basis, r[:k, :k], r[:k, k:], residuals, effects + more, absorbed)

    @property
    def excluded(self) -> slice:
        """Where the excluded instruments lie in the basis."""
        formula = instruments.of(self.model.sample)
        assert formula is not None
        return slice(len(self.root) - len(formula.names), None)

    def fitted(self, totals: Array) -> Array:
        """A (A'WA)⁻¹ A' ``totals``, for the stage's whole design A with its absorbed effects."""
        return self.basis @ (self.basis.T @ totals) + self.absorbed(totals)[1]

    def model_for(self, model: _Model, controls: bool) -> _Model:
        """The same model, with the residuals as further columns or without them."""
        mean = model.sample.parts[0].formula
        assert mean is not None
        if bool(mean.controls) == controls:
            return model
        saved = [linalg.solve_triangular(self.root, self.loadings)]
        if self.effects.size:
            effects = self.effects @ np.vstack([-saved[0], np.eye(saved[0].shape[1])])
            saved.append(flat.restoring(model.gaussian) @ effects)
        sample = instruments.with_controls(
            model.sample, *((self.residuals, saved) if controls else (None, []))
        )
        constants = [
            None if own is None else np.pad(own, (0, design.width))[: design.width]
            for own, design in zip(model.facts["constants"], sample.designs, strict=True)
        ]
        return model.on(sample, model.facts | {"constants": constants})

    def _f(self, sandwich: Sandwich, combination: Array, df: int) -> tuple[float, float, Array]:
        """For a combination of the endogenous columns: Wald over ``df``, its p-value, and M."""
        rows = (
            self.basis[:, self.excluded] * (self.weights * (self.residuals @ combination))[:, None]
        )
        meat = sandwich.of_rows(rows, len(self.root))
        statistic, pvalue = sandwich.wald(self.loadings[self.excluded] @ combination, meat, df)
        return statistic / df, pvalue, meat

    def report(self, sandwich: Sandwich) -> dict[str, Any]:
        """The instruments' coefficients and strength, as plain data, by endogenous column.

        ``conditional_F`` is Sanderson and Windmeijer's (2016): the F of what the other endogenous
        columns leave of this one, on m - p + 1 degrees of freedom.
        """
        at = self.excluded
        loadings, back = self.loadings[at], np.linalg.inv(self.root[at, at])
        (m, p), table, errors = loadings.shape, [], []
        for j, unit in enumerate(np.eye(p)):
            f, pvalue, meat = self._f(sandwich, unit, m)
            others, combination = np.arange(p) != j, unit.copy()
            combination[others] = -np.linalg.lstsq(loadings[:, others], loadings[:, j])[0]
            conditional = self._f(sandwich, combination, m - p + 1)[0] if p > 1 else f
            gained, left = loadings[:, j] @ loadings[:, j], self.weights @ self.residuals[:, j] ** 2
            table.append([f, m, pvalue, conditional, gained / (gained + left)])
            errors.append(np.sqrt(np.diag(back @ meat @ back.T)))
        return {"table": np.array(table), "params": (back @ loadings).T, "bse": np.array(errors)}


def _check(model: Specification, r: Array, floor: Array, first: int) -> None:
    """Name a column that those before it explain, from the triangle of their QR factorisation."""
    mean = model.sample.parts[0].formula
    assert mean is not None and mean.instruments is not None
    names, k = [*mean.instruments.names, *mean.endogenous], len(r) - len(mean.endogenous)
    for j in first + np.flatnonzero(np.abs(np.diag(r))[first:] <= floor[first:]):
        name = names[j - first]
        if j >= k:
            raise ValueError(
                f"The instruments and the other terms explain the endogenous regressor {name!r} "
                "exactly, so nothing of it is endogenous. Remove the instrument that repeats it, "
                "or write it as a plain regressor."
            )
        factors = " + ".join(effect.name for effect in model.effects)
        absorbed = factors and np.linalg.norm(r[:, j]) <= floor[j]
        cause = (
            f"the absorbed effects ({factors})" if absorbed else "the other terms and instruments"
        )
        raise ValueError(
            f"The instrument {name!r} is explained by {cause}, so it adds nothing to the first "
            "stage. Remove it, or use one that varies apart from them."
        )
    for j in k + np.flatnonzero(np.abs(np.diag(np.linalg.qr(r[first:k, k:], "r"))) <= floor[k:]):
        raise ValueError(
            f"The instruments do not move the endogenous regressor {names[j - first]!r} at all, "
            "apart from the others, so it is not identified. Add an instrument for it."
        )
