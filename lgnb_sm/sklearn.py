"""The count models as a scikit-learn estimator. It needs the ``sklearn`` extra."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from lgnb_sm._typing import ArrayLike, MatrixLike
from lgnb_sm._warnings import warn

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.metrics import d2_tweedie_score
    from sklearn.utils import (
        Tags,
        check_array,
        check_consistent_length,
        check_random_state,
        validation,
    )
except ImportError as error:
    raise ImportError("CountRegressor needs scikit-learn: pip install scikit-learn") from error

from lgnb_sm._numeric import Array
from lgnb_sm.distributions import FAMILIES
from lgnb_sm.inputs import columns
from lgnb_sm.inputs.formulas import syntax
from lgnb_sm.inputs.options import one_of
from lgnb_sm.models import classes
from lgnb_sm.models.base import CountRegression
from lgnb_sm.storage import layout

_ZEROS = {"inflated": classes.ZeroInflated, "hurdle": classes.Hurdle}
_ALIASES = {"negativebinomial": "nb2"}
_COLLINEAR = 1e-6  # the share of a column's length that those before it leave unexplained


def _independent(design: Array) -> list[int]:
    """The columns that are no combination of those before them, by Gram and Schmidt's method."""
    root = np.asarray(np.linalg.qr(design, mode="r"))
    basis, kept = np.empty((len(root), 0)), []
    for j, column in enumerate(root.T):
        left = column - basis @ (basis.T @ column)
        left -= basis @ (basis.T @ left)
        if (length := np.linalg.norm(left)) > _COLLINEAR * np.linalg.norm(column):
            basis = np.column_stack([basis, left / length])
            kept.append(j)
    return kept


def _vector(values: ArrayLike, name: str, like: pd.DataFrame) -> Array:
    """One finite number for each row of ``like``, matched by position."""
    if np.isscalar(values):
        values = np.full(len(like), values)
    found = check_array(values, ensure_2d=False, dtype=float, input_name=name)
    if found.ndim != 1:
        raise ValueError(f"{name} must be one column, but has shape {found.shape}.")
    check_consistent_length(found, like)
    return found


class CountRegressor(RegressorMixin, BaseEstimator):
    """A count regression with a log link, whose ``predict`` is the mean.

    Parameters
    ----------
    family : str
        ``"lgnb"``, ``"poisson"``, ``"nb2"``, ``"nb1"``, ``"lognormal_poisson"``, or any other
        ``family=`` of :class:`lgnb_sm.ZeroInflated`.
    formula : str, optional
        A right-hand side in the columns of ``X``, with any effects and smooths; a response before
        the ``~`` is ignored. An array's columns are ``x0``, ``x1`` and so on. By default there is
        an intercept and a coefficient for each column. One that the earlier ones explain, such as
        the last of a set of dummies, gets zero.
    exposure : str, optional
        The column of ``X`` that holds it, which is then no feature. It follows the rows through
        any search or split. ``fit``, ``predict`` and ``score`` also take values.
    zeros : {"inflated", "hurdle"}, optional
    method : str
        That of the model's ``fit``. Draws are seeded by ``random_state``.
    model_options, fit_options : dict, optional
        Further options of the model, such as ``dispersion``, and of its ``fit``.

    Attributes
    ----------
    results_
        The fit, with its ``summary()``, intervals and distributions.
    intercept_, coef_
        The coefficients of the log-mean; with a formula, of its design's columns.

    Examples
    --------
    >>> X, y = [[0], [0], [1], [1]], [1, 3, 4, 8]
    >>> CountRegressor("poisson").fit(X, y).predict([[0], [1]]).round(2).tolist()
    [2.0, 6.0]
    """

    def __init__(
        self,
        family: str = "lgnb",
        formula: str | None = None,
        *,
        exposure: str | None = None,
        zeros: str | None = None,
        method: str = "mle",
        model_options: Mapping[str, object] | None = None,
        fit_options: Mapping[str, Any] | None = None,
        random_state: int | np.random.RandomState | None = None,
    ) -> None:
        self.family = family
        self.formula = formula
        self.exposure = exposure
        self.zeros = zeros
        self.method = method
        self.model_options = model_options
        self.fit_options = fit_options
        self.random_state = random_state

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        tags.input_tags.sparse = True
        return tags

    def _frame(
        self, X: MatrixLike, exposure: ArrayLike | None, reset: bool
    ) -> tuple[pd.DataFrame, Array | None]:
        """The features, checked against those of the fit, and the exposure."""
        if self.formula is not None and hasattr(X, "columns"):
            validation.validate_data(self, X, reset=reset, skip_check_array=True)
            frame = columns.as_frame(X).reset_index(drop=True)
        else:
            least = 2 if reset else 1
            values = validation.validate_data(
                self, X, reset=reset, accept_sparse="csr", dtype=float, ensure_min_samples=least
            )
            frame = pd.DataFrame(values.toarray() if sparse.issparse(values) else values)
        numbered = [f"x{j}" for j in range(frame.shape[1])]
        frame = frame.set_axis(getattr(self, "feature_names_in_", numbered), axis=1)
        if self.exposure is not None:
            if not isinstance(self.exposure, str):
                raise TypeError("exposure names a column of X. Pass values as fit(exposure=).")
            own = columns.column_of(frame, self.exposure, "exposure")
            exposure = own if exposure is None else exposure
            frame = frame.drop(columns=self.exposure)
        return frame, None if exposure is None else _vector(exposure, "exposure", frame)

    def _model_class(self, amounts: bool) -> tuple[type[CountRegression], dict[str, object]]:
        """The class for the family, and the options that choose the family in it."""
        family = _ALIASES.get(self.family, self.family)
        one_of("family", family, FAMILIES)
        if self.zeros is not None:
            return _ZEROS[one_of("zeros", self.zeros, _ZEROS)], {"family": family}
        if amounts and family != "poisson":
            warn(
                f"y has values that are not whole numbers, so family={self.family!r} cannot be "
                "fitted. The Poisson pseudo-likelihood estimates the same mean. For counts over "
                "an exposure, pass the counts as y, and exposure=."
            )
        kind: Any = classes.Poisson if amounts else layout.MODELS[family]
        chooses = "loglike_method" in kind._own_options
        return kind, {"loglike_method": family} if chooses else {}

    def _design(self, frame: pd.DataFrame) -> pd.DataFrame:
        """A constant and the features that have a coefficient."""
        design = frame.iloc[:, self._kept].copy()
        design.insert(0, "const" + "_" * ("const" in design), 1.0)
        return design

    def fit(
        self,
        X: MatrixLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
    ) -> Self:
        """Whole-number weights count repeated rows; any others are sampling weights."""
        if y is None:
            raise ValueError("CountRegressor requires y to be passed, but the target y is None.")
        frame, exposure = self._frame(X, exposure, reset=True)
        y = _vector(validation.column_or_1d(y, warn=True), "y", frame)
        options: dict[str, Any] = {"exposure": exposure}
        used = np.ones(y.size, bool)
        if sample_weight is not None:
            weights = _vector(sample_weight, "sample_weight", frame)
            if not (used := weights != 0).any():
                raise ValueError("Every sample weight is zero, so there is nothing to fit.")
            options["weights" if (weights % 1).any() else "freq_weights"] = weights
        amounts = bool((columns.checked_counts(y, "y")[used] % 1).any())
        kind, chosen = self._model_class(amounts)
        options |= chosen | {"missing": "raise"} | dict(self.model_options or {})
        if self.formula is None:
            centred = frame[used] - frame[used].iloc[0]
            found = _independent(np.column_stack([np.ones(len(centred)), centred]))
            self._kept = [j - 1 for j in found[1:]]
            model = kind(pd.Series(y, name="y"), self._design(frame), **options)
        else:
            left, right = syntax.sides(self.formula)
            name = left.strip() if left.strip().isidentifier() else "y"
            while name in frame:
                name += "_"
            options = {"eval_env": {}} | options
            model = kind.from_formula(f"{name} ~ {right}", frame.assign(**{name: y}), **options)
        seed = check_random_state(self.random_state).randint(2**31)
        robust = {"cov_type": "HC1"} if amounts and self.method == "mle" else {}
        settings = {"method": self.method, "seed": seed} | robust | dict(self.fit_options or {})
        self.results_ = model.fit(**settings)
        self._keep_coefficients(frame.shape[1])
        return self

    def _keep_coefficients(self, width: int) -> None:
        """Set ``intercept_`` and ``coef_``."""
        params = self.results_.params.iloc[self.results_.model.slices[0]]
        if self.formula is None:
            self.intercept_, self.coef_ = float(params.iloc[0]), np.zeros(width)
            self.coef_[self._kept] = params.iloc[1:]
        else:
            self.intercept_ = float(params.get("Intercept", 0))
            self.coef_ = params.drop("Intercept", errors="ignore").to_numpy()

    def predict(self, X: MatrixLike, exposure: ArrayLike | None = None) -> Array:
        """The mean count. If ``fit`` was given values of the exposure, this needs them too."""
        validation.check_is_fitted(self)
        frame, exposure = self._frame(X, exposure, reset=False)
        rows = self._design(frame) if self.formula is None else frame
        return np.array(self.results_.predict(rows, exposure=exposure))

    def score(
        self,
        X: MatrixLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
    ) -> float:
        """The share of the Poisson deviance explained, as for ``PoissonRegressor``."""
        mean = self.predict(X, exposure)
        return float(d2_tweedie_score(y, mean, sample_weight=sample_weight, power=1))
