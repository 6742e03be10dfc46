"""Tests of each term, of types 2 and 3 (docs/methods/quantities.md)."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cache, cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from lgnb_sm._numeric import Array, quiet, whitening
from lgnb_sm._threads import one_at_a_time
from lgnb_sm._warnings import warn
from lgnb_sm.designs import Dense
from lgnb_sm.inference.optimize import maximum
from lgnb_sm.inputs.columns import examples
from lgnb_sm.inputs.formulas import cells
from lgnb_sm.inputs.formulas.engines import ENGINES, FormulaTerm
from lgnb_sm.inputs.formulas.formula import Formula
from lgnb_sm.inputs.options import one_of
from lgnb_sm.regression import estimability
from lgnb_sm.regression.specification import Specification
from lgnb_sm.results.fitted import Fitted
from lgnb_sm.results.hypotheses import robust
from lgnb_sm.results.hypotheses.likelihood_ratio import adjusted, statistic_of

_SINGULAR = 1e-10  # an eigenvalue of a correlation matrix that is rounding error
_ROWS_PER_COLUMN = 20  # of a cell, to tell a term's columns apart where its numbers repeat


class _Part:
    """The terms of one linear predictor. ``start`` is the position of its first coefficient."""

    def __init__(self, model: Specification, number: int) -> None:
        own = model.sample.parts[number]
        self.model, self.number, self.formula = model, number, own.formula
        self.start = model.slices[number].start
        singles = [FormulaTerm(name, [j], [name], False) for j, name in enumerate(own.names)]
        self.terms = own.formula.terms if own.formula else singles

    def relatives(self, term: FormulaTerm) -> list[FormulaTerm]:
        """The interactions that contain a term."""
        return [other for other in self.terms if term.codes and set(term.codes) < set(other.codes)]

    def selecting(self, terms: list[FormulaTerm]) -> Array:
        """The hypothesis that these terms' coefficients are zero, (q, parameters)."""
        at = [self.start + j for term in terms for j in term.columns]
        return 1.0 * np.equal.outer(at, np.arange(len(self.model.param_names)))

    @cached_property
    def _data(self) -> tuple[Formula, pd.DataFrame]:
        self.model.require_data()
        assert self.formula is not None and self.model.sample.frame is not None
        return self.formula, self.model.sample.frame

    @cached_property
    def factors(self) -> dict[str, Array]:
        """Each row's level of each factor, by its code in the formula."""
        formula, frame = self._data
        data, extras, _ = formula._inputs(frame, {})
        found = cells.levels(
            formula.plan, ENGINES[formula.engine].factors(formula.text), data, extras
        )
        return {code: levels.codes for code, levels in found.items() if levels.categorical}

    def _rows_of(self, term: FormulaTerm) -> pd.DataFrame:
        """Rows from each of a term's cells, enough to tell its columns apart."""
        frame = (
            self._data[1].sample(frac=1, random_state=0) if not term.categorical else self._data[1]
        )
        keys = [self.factors[code][frame.index] for code in term.codes if code in self.factors]
        most = 1 if term.categorical else _ROWS_PER_COLUMN * len(term.columns)
        numbers = [] if term.categorical else sorted(self._data[0].variables_of(term))
        frame = frame[~frame.duplicated(numbers)] if numbers and not keys else frame
        return frame.groupby(keys).head(most) if keys else frame.head(most)

    def _settings(self, code: str) -> list[dict[str, object]]:
        """For each level of a factor, values of its variables that give that level."""
        formula, frame = self._data
        names = formula.variables_of(FormulaTerm(code, [], [code], True))
        first = np.unique(self.factors[code], return_index=True)[1]
        return [{name: frame[name].iloc[row] for name in names} for row in first]

    @one_at_a_time()
    def averaged(self, term: FormulaTerm) -> Array:
        """The hypothesis that a term is zero on average over the levels of the other factors.

        A relative's columns, averaged so, are X_T A + X_lower B for the term's own columns and
        those of the terms that it contains. The hypothesis is β_T + Σ A β_relative = 0.
        """
        matrix = self.selecting([term])
        lower = [j for own in self.terms if set(own.codes) < set(term.codes) for j in own.columns]
        for other in self.relatives(term):
            extra = [code for code in other.codes if code not in term.codes]
            if not set(extra) <= set(self.factors):
                continue
            formula, rows = self._data[0], self._rows_of(term)
            settings = [
                {name: value for own in levels for name, value in own.items()}
                for levels in product(*map(self._settings, extra))
            ]
            grid = rows.iloc[np.tile(np.arange(len(rows)), len(settings))].reset_index(drop=True)
            moved = {
                name: pd.Series([own[name] for own in settings], dtype=grid[name].dtype)
                .repeat(len(rows))
                .array
                for name in settings[0]
            }
            design = formula.matrix(grid, moved).reshape(len(settings), len(rows), -1).mean(axis=0)
            if np.isnan(design).any():
                return matrix * np.nan
            constant = np.ones((len(rows), int(self.model.absorption.holds_intercept)))
            known = np.hstack([design[:, term.columns], design[:, lower], constant])
            sizes = np.maximum(np.linalg.norm(known, axis=0), 1e-300)
            weights = np.linalg.lstsq(known / sizes, design[:, other.columns])[0] / sizes[:, None]
            matrix[:, self.start + np.array(other.columns, int)] = weights[: len(term.columns)]
        return matrix


class _Hypothesis(NamedTuple):
    """``tested`` β = 0, in the model where ``given`` β = 0. Both are (any, parameters)."""

    tested: Array
    given: Array

    def matrix(self, covariance: Array) -> Array:
        """L = T - T V G'(G V G')⁻ G: the part of the tested that is uncorrelated with the given."""
        if not len(self.given):
            return self.tested
        whitened = _whitened(self.given, covariance)
        return self.tested - self.tested @ covariance @ whitened.T @ whitened


def _whitened(matrix: Array, covariance: Array) -> Array:
    """Combinations of a matrix's rows that are uncorrelated, with variance one."""
    rounding = 1e-7 * (np.abs(matrix) @ np.sqrt(np.diag(covariance)))
    return whitening(matrix @ covariance @ matrix.T, _SINGULAR, rounding) @ matrix


def _wald(results: Fitted, hypothesis: _Hypothesis) -> tuple[float, int, float]:
    """(Lβ)'(L V L')⁻¹(Lβ), its degrees of freedom and its p-value; over them, if it is an F.

    What a restriction holds fixed is not tested. Otherwise a singular L V L' gives NaN.
    """
    fit = results._fit
    matrix = hypothesis.matrix(fit.covariance)
    z = _whitened(matrix, fit.covariance) @ results.params
    df = z.size if results._restricted else len(matrix)
    separated = estimability.separated_combinations(results.model, fit, np.vstack(hypothesis))
    if not 0 < z.size == df or separated.any():
        return np.nan, df, np.nan
    if results.use_t:
        return z @ z / df, df, stats.f.sf(z @ z / df, df, results.df_resid_inference)
    return z @ z, df, stats.chi2.sf(z @ z, df)


class _Refits:
    """Likelihood-ratio tests, each between two maxima under linear restrictions."""

    def __init__(self, results: Fitted) -> None:
        self.results, self.model = results, results.model
        self.nodes = results._fit.details.get("nodes")
        self._value = cache(self._maximum)

    def _maximum(self, number: int, restrictions: bytes) -> float:
        """That of the likelihood with one design confined to the null space of a matrix."""
        model, span = self.model, self.model.slices[number]
        matrix = np.frombuffer(restrictions).reshape(-1, len(model.param_names))[:, span]
        designs, used = list(model.likelihood.designs), matrix.any(axis=0)
        if used.sum() == len(matrix) < used.size and not isinstance(designs[number], Dense):
            kept = model.sample.designs[number].selected(np.flatnonzero(~used))
            designs[number] = kept.whitened().design
        elif len(matrix):
            basis = linalg.qr((matrix @ model.whitened[number].transform).T)[0][:, len(matrix) :]
            designs[number] = Dense(np.ascontiguousarray(designs[number].times(basis.T).T))
        smaller = replace(model.likelihood, designs=tuple(designs))
        found = maximum.fit(smaller, nodes=self.nodes) if len(matrix) else self.results._maximum
        if not found.converged:
            message = "A likelihood in these tests was not maximised, so a statistic is unreliable."
            warn(message, ConvergenceWarning)
        return float(found.value)

    def test(self, number: int, hypothesis: _Hypothesis) -> tuple[float, int, float]:
        """The statistic, its degrees of freedom and its p-value, as the covariance calls for."""
        results, df = self.results, len(hypothesis.tested)
        large, small = (
            self._value(number, m.tobytes()) for m in (hypothesis.given, np.vstack(hypothesis))
        )
        statistic = statistic_of(large, small)
        if robust.applies(results):
            matrix = hypothesis.matrix(robust.model_covariance(results))
            effects = robust.design_effects(results, matrix)
            statistic, pvalue, _ = adjusted(
                statistic, effects, effects, robust.df_denominator(results)
            )
            return statistic, df, pvalue
        statistic /= results.scale * self.model.outcome_scale  # a quasi-likelihood's
        if results.use_t:
            return statistic, df, stats.f.sf(statistic / df, df, results.df_resid_inference)
        return statistic, df, stats.chi2.sf(statistic, df)


def _terms(model: Specification) -> Iterator[tuple[str, _Part, FormulaTerm]]:
    """Each term that has coefficients, other than an intercept, with its name in the model."""
    parts = [_Part(model, number) for number in range(len(model.slices))]
    every = ((part, term) for part in parts for term in part.terms)
    for name, (part, term) in zip(model.terms, every, strict=False):
        constant = term.name in ("Intercept", "const", "1")
        if term.columns and not constant:
            yield name, part, term


def warn_of_reference_levels(model: Specification) -> None:
    """Say which terms' own coefficients are effects at the reference of an interaction."""
    if inner := [name for name, part, term in _terms(model) if part.relatives(term)]:
        warn(
            f"Under an interaction, {examples(inner)} is tested where the other variables are at "
            "their reference level, or zero. For tests that do not depend on that, use anova()."
        )


@quiet
def anova(results: Fitted, kind: int | str, test: str) -> pd.DataFrame:
    """See ``WithQuantities.anova``."""
    if (number := {"2": 2, "II": 2, "3": 3, "III": 3}.get(str(kind).upper())) is None:
        raise ValueError(f"type must be 2 or 3, not {kind!r}.")
    if by_ratio := one_of("test", test, ("wald", "lr")) == "lr":
        results._require("anova(test='lr')")
        results.model.require_data()
    refits, found, cautions = _Refits(results), {}, []
    for name, part, term in _terms(results.model):
        relatives = part.relatives(term)
        hypothesis = _Hypothesis(part.selecting([term]), part.selecting(relatives))
        if number == 3 and relatives:
            hypothesis = _Hypothesis(part.averaged(term), part.selecting([]))
            others = {code for other in relatives for code in other.codes}
            if numbers := sorted(others.difference(term.codes, part.factors)):
                cautions.append(f"{name} is tested where {' = '.join(numbers)} = 0")
        if np.isnan(hypothesis.tested).any():
            found[name] = np.nan, len(term.columns), np.nan
        else:
            found[name] = (
                refits.test(part.number, hypothesis) if by_ratio else _wald(results, hypothesis)
            )
    frame = pd.DataFrame(list(found.values()), list(found), ["statistic", "df", "pvalue"])
    notes = [f"{'; '.join(cautions)}. Centre a number to test elsewhere, or use type=2."]
    notes = notes * bool(cautions)
    if lost := [name for name, (statistic, df, _) in found.items() if df and np.isnan(statistic)]:
        notes.append(
            f"The test of {examples(lost)} is NaN: it needs an empty cell, a coefficient with no "
            "finite estimate, or more clusters or refits than it has degrees of freedom."
        )
    for note in notes:
        warn(note)
    if results.model.smooths:
        smooths = getattr(results, "smooths", pd.DataFrame())
        frame = pd.concat([frame, smooths.rename(columns={"edf": "df"})[frame.columns]]).astype(
            float
        )
        notes.append("A smooth has the Wald test of res.smooths, and its edf as df.")
    frame.attrs["notes"] = notes
    return frame.rename_axis("term")
