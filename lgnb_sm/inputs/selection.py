"""Which of the caller's rows are used, and the checked values that go with them."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import MissingDataError

from lgnb_sm._numeric import Array
from lgnb_sm._warnings import warn
from lgnb_sm.inputs import columns

WEIGHTS = ("freq_weights", "weights", "var_weights")
NUMERIC = ("offset", "exposure", *WEIGHTS)
#: These describe how a count was seen, so new rows need none of them.
OF_RESPONSE = (*WEIGHTS, "upper")
_Name = TypeVar("_Name", bound=Hashable)


def subset_mask(subset: Any, index: pd.Index, frame: pd.DataFrame | None) -> Array:
    """The rows that ``subset=`` asks for: by a mask, by labels, or by a slice of labels."""
    if subset is None:
        return np.ones(len(index), bool)
    if isinstance(subset, slice):
        return index.isin(index.to_series().loc[subset].index)
    if isinstance(subset, str) or pd.api.types.infer_dtype(columns.as_series(subset)) == "boolean":
        mask = columns.aligned(subset, "subset", index, frame)
        if pd.api.types.infer_dtype(mask) != "boolean":
            raise ValueError(f"subset column {subset!r} must hold True or False.")
        return mask.astype("boolean").fillna(False).to_numpy(bool, copy=True)
    labels = pd.Index(list(subset))
    if len(absent := labels[~labels.isin(index)]):
        raise ValueError(f"subset has labels that are not in the data: {columns.examples(absent)}.")
    if labels.has_duplicates and index.is_unique:
        raise ValueError("subset repeats row labels. Pass a True/False mask, or use freq_weights=.")
    return index.isin(labels)


def checked_vectors(given: Mapping[str, pd.Series], keep: Array) -> dict[str, Array]:
    """Offset, exposure, weights, upper bounds and labels on the rows kept."""
    vectors = {}
    for role, series in given.items():
        subject = columns.described(role, series)
        if role == "upper":
            vectors[role] = columns.numbers(series[keep], role)
            continue
        if role not in NUMERIC:
            vectors[role] = columns.plain(series[keep]).to_numpy()
            continue
        vectors[role] = values = columns.numbers(series[keep], role)
        if role == "exposure":
            columns.check_exposure(values, subject)
        remedy = "If it is the log of an exposure of zero, drop those rows."
        columns.refuse(np.isinf(values), subject, "infinite", remedy)
    return vectors


def checked_missing(missing: object) -> str:
    """The value of ``missing=``, if it is valid."""
    if missing not in ("drop", "raise", "none"):
        raise ValueError(f"missing must be 'drop', 'raise' or 'none', not {missing!r}.")
    return str(missing)


def _gaps_in_words(lacking: Mapping[_Name, int]) -> str:
    listed = ", ".join(f"{name!r} in {count} row(s)" for name, count in lacking.items() if count)
    return listed and f"Values are missing: {listed}."


def missing_error(lacking: Mapping[_Name, int]) -> MissingDataError:
    """The error for incomplete rows, given the number that lack each column."""
    return MissingDataError(f"{_gaps_in_words(lacking)} Pass missing='drop' to skip them.")


def no_rows_error(lacking: Mapping[_Name, int]) -> ValueError:
    """The error for an empty sample, given the number of rows that lack each column."""
    cause = _gaps_in_words(lacking) or "Check the data and subset=."
    return ValueError(f"No rows are left to fit. {cause}")


class Selection:
    """Which of the caller's rows are used, and the options' values on them."""

    def __init__(
        self,
        index: pd.Index,
        frame: pd.DataFrame | None,
        gaps: dict[Hashable, Array],
        options: Mapping[str, object],
        also_missing: Array | None,
    ) -> None:
        options = dict(options)
        missing = checked_missing(options.pop("missing", "drop"))
        subset = options.pop("subset", None)
        given = {
            role: columns.aligned(value, role, index, frame)
            for role, value in options.items()
            if value is not None
        }
        self.sources = {
            role: series.name if is_column(series, frame) else None
            for role, series in given.items()
        }
        gaps |= {series.name or role: series.isna().to_numpy() for role, series in given.items()}
        if also_missing is not None:
            gaps["cluster groups"] = also_missing
        wanted = subset_mask(subset, index, frame)
        incomplete = wanted & ~columns.in_none(gaps.values(), len(index))
        self.keep, self.dropped = wanted & ~incomplete, int(incomplete.sum())
        lacking = {name: int((gap & wanted).sum()) for name, gap in gaps.items()}
        if self.dropped and missing != "drop":
            raise missing_error(lacking)
        if (bounds := given.get("upper")) is not None:
            others = (gap for name, gap in gaps.items() if name != (bounds.name or "upper"))
            if lost := int((incomplete & ~np.logical_or.reduce([~wanted, *others])).sum()):
                warn(
                    f"{columns.described('upper', bounds)} is missing in {lost} row(s), which are "
                    "dropped. For an exact count, repeat the response; for no bound, use np.inf."
                )
        for role in WEIGHTS:
            if (series := given.get(role)) is not None:
                weights = columns.numbers(series[self.keep], role)
                columns.check_weights(
                    weights, columns.described(role, series), role == "freq_weights"
                )
                self.keep[self.keep] = weights > (0.5 if role == "freq_weights" else 0)
        if not self.keep.any():
            raise no_rows_error(lacking)
        self.vectors = checked_vectors(given, self.keep)

    @property
    def rows(self) -> Array | slice:
        return slice(None) if self.keep.all() else self.keep

    def narrow(self, useful: Array) -> None:
        """Keep only some of the rows kept."""
        self.keep[self.keep] = useful
        self.vectors = {role: values[useful] for role, values in self.vectors.items()}


def is_column(series: pd.Series, frame: pd.DataFrame | None) -> bool:
    """Whether these values are a column of the frame, so that new rows may supply it too."""
    if frame is None or not isinstance(series.name, str):
        return False
    known = columns.has_column(frame, series.name)
    return known and columns.column_of(frame, series.name, "").equals(series)


def counts(series: pd.Series, name: str) -> Array:
    """Some rows of the response, which must be finite and not negative."""
    y, subject = columns.numbers(series.rename(name), "The response"), f"The response {name!r}"
    columns.refuse(np.isnan(y), subject, "undefined", "Compute it as a column, to drop them.")
    return columns.checked_counts(y, subject)


def response(series: pd.Series, name: str) -> Array:
    """The response as checked counts, of which some must be positive."""
    if not (y := counts(series, name)).any():
        raise ValueError(
            f"The response {name!r} is zero in all {y.size} row(s), so no rate can be estimated. "
            "Check the column and the rows selected."
        )
    return y


def check_ranges(y: Array, upper: Array, response: str, source: str | None) -> None:
    """Refuse upper bounds that make no ranges of counts, or that leave the mean unbounded."""
    subject = columns.described("upper", pd.Series(name=source))
    remedy = "It is the largest value that the count may have: the response itself, if exact."
    columns.refuse(upper < y, subject, f"below the response {response!r}", remedy)
    remedy = "Both ends of a range are whole counts, and are included."
    columns.refuse(upper != np.floor(upper), subject, "fractional", remedy)
    columns.refuse(y != np.floor(y), f"The response {response!r}", "fractional", remedy)
    if np.isinf(upper).all():
        raise ValueError(
            f"{subject} is infinite in all {y.size} row(s), so nothing bounds the mean from above. "
            "Give each count that is known exactly its own value as its bound."
        )
