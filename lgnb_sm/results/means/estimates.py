"""A labelled table of quantities from one fit."""

from __future__ import annotations

import html
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from lgnb_sm._numeric import Array, check_level
from lgnb_sm.inputs.columns import examples
from lgnb_sm.inputs.options import one_of
from lgnb_sm.results.means import comparisons
from lgnb_sm.results.means.multiplicity import ADJUSTMENTS, Family
from lgnb_sm.results.plots import estimates as plots
from lgnb_sm.results.plots.canvas import AxesLike, Figure
from lgnb_sm.results.uncertainty import LINEAR, LOG, Estimate


def names_in(given: Any) -> list[str]:
    """A name, some names or None, as a list."""
    return [] if given is None else list(given) if isinstance(given, list | tuple) else [given]


def index_from(keys: pd.DataFrame) -> pd.Index:
    """The index whose levels are the columns of a frame."""
    return pd.MultiIndex.from_frame(keys) if keys.shape[1] > 1 else pd.Index(keys.iloc[:, 0])


class Estimates:
    """Quantities with their joint uncertainty: means, totals, ratios or functions of parameters.

    Errors are by the delta method on the fit's own covariance. A posterior or a bootstrap computes
    the quantities under each draw, and gives their sd and quantiles.

    Attributes
    ----------
    index : Index
        The levels of ``by``, and then those that ``contrast`` compares.
    by : list of str
    title : str
        What is estimated.
    notes : list of str
        How it was computed, and why any estimate is NaN.
    """

    def __init__(
        self,
        found: Estimate,
        index: pd.Index,
        title: str,
        by: Sequence[str] = (),
        notes: Sequence[str] = (),
    ) -> None:
        self._found, self.index, self.title = found, index, title
        self.by, self.notes = list(by), list(notes)
        #: For contrasts: those that are adjusted together, in order.
        self._families: list[Family] = []

    def __len__(self) -> int:
        return len(self.index)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """``estimate``, ``se``, ``lower`` and ``upper``; and for contrasts, ``pvalue``."""
        check_level(alpha)
        limits = np.vstack([part.limits(alpha) for part in self._families or (self._found,)])
        table = np.column_stack([self._found.value, self._found.se, limits])
        frame = pd.DataFrame(table, self.index, ["estimate", "se", "lower", "upper"])
        if self._families:
            frame["pvalue"] = np.concatenate([family.pvalues for family in self._families])
        return frame

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of the estimates."""
        return pd.DataFrame(self._found.cov, self.index, self.index)

    @property
    def draws(self) -> pd.DataFrame:
        """The quantities under each posterior draw or bootstrap refit, which are the rows."""
        if self._found.draws is None:
            raise AttributeError("draws needs a posterior fit, or the results of bootstrap().")
        return pd.DataFrame(self._found.draws, columns=self.index, copy=True).rename_axis("draw")

    def _split(self, by: Any) -> tuple[list[str], list[Array], pd.Index]:
        """The names that split the table, each part's positions, and the levels to compare."""
        names = list(self.index.names)
        by = self.by * (len(self.by) < len(names)) if by is None else names_in(by)
        if not set(by) < set(names):
            raise ValueError(
                f"by must be some of {examples(names)}, and leave one to compare, not {by!r}."
            )
        if not by:
            return by, [np.arange(len(self))], self.index
        codes = pd.factorize(self.index.droplevel([n for n in names if n not in by]))[0]
        parts = np.split(np.argsort(codes, kind="stable"), np.bincount(codes).cumsum()[:-1])
        return by, parts, self.index.droplevel(by)

    def _adjustment(self, adjust: str | None, kind: Any) -> str | None:
        """The adjustment that was asked for, or the usual one for this kind of contrast."""
        pairwise = isinstance(kind, str) and kind == "pairwise"
        if adjust == "auto":
            return None if self._found.middle else "tukey" if pairwise else "max-t"
        valid = [name for name in ADJUSTMENTS if pairwise or name != "tukey"]
        subject = "adjust, unless None," if pairwise else "Without kind='pairwise', adjust"
        return None if adjust is None else one_of(subject, adjust, valid)

    def contrast(
        self, kind: Any = "pairwise", scale: str = "ratio", adjust: Any = "auto", by: Any = None
    ) -> Estimates:
        """Compare the levels, within each level of ``by``.

        Parameters
        ----------
        kind : str or dict
            ``"pairwise"``: each earlier level over each later one. ``"reference"``: each later one
            over the first. ``"consecutive"``: each over the one before. Or weights by name, each a
            list in the levels' order or a dict by level: ``{"b vs rest": [-0.5, 1, -0.5]}``.
        scale : {"ratio", "difference"}
            For a ratio the weights apply to the logs.
        adjust : {"tukey", "max-t", "holm", "bonferroni", None}
            For p-values and intervals, within each ``by``. The default is Tukey's for pairwise
            comparisons and max-t for the others; a posterior is not adjusted unless asked.
        by : str or list of str, optional
            Other levels of the index to compare within; ``[]`` compares all rows.
        """
        ratio = one_of("scale", scale, ("ratio", "difference")) == "ratio"
        found, (by, parts, levels) = self._found, self._split(by)
        if ratio and ((found.value <= 0).any() or self.title.startswith("linear")):
            raise ValueError(
                "A ratio needs positive estimates that are not logs. Pass scale='difference'."
            )
        built = [comparisons.weights_for(kind, levels[at], "/" if ratio else "-") for at in parts]
        sizes, adjust = [len(names) for names, _ in built], self._adjustment(adjust, kind)
        if not sum(sizes):
            raise ValueError(
                "There is one level, so nothing to compare. Name a factor, or give at= several "
                "values."
            )
        comparisons.check_count(sum(sizes), "comparisons", "Use fewer levels.")
        matrix = sparse.block_diag([weights for _, weights in built], format="csr")
        matrix.eliminate_zeros()
        found = found.take(np.concatenate(parts)).combined(matrix, LOG if ratio else LINEAR)
        keys = self.index.to_frame(index=False).iloc[np.repeat([at[0] for at in parts], sizes)][by]
        keys.insert(len(by), "contrast", [name for names, _ in built for name in names], True)
        made = Estimates(found, index_from(keys), scale.lower(), by, self.notes)
        for at, size, end in zip(parts, sizes, np.cumsum(sizes), strict=True):
            means = int(np.isfinite(self._found.value[at]).sum())
            made._families.append(Family(found.take(slice(end - size, end)), adjust, means))
        if any(family.adjust for family in made._families):
            scope = f" within each {' and '.join(map(str, by))}" * bool(by)
            made.notes.append(f"Comparisons{scope} are adjusted by {ADJUSTMENTS[str(adjust)]}.")
        return made

    def plot(self, ax: AxesLike | None = None, alpha: float = 0.05) -> Figure:
        """Each estimate with its interval: a curve over a number, points over levels."""
        frame = self.summary_frame(alpha)
        if self._families:
            return plots.forest(frame, self.title, self._found.scale is LOG, ax)
        return plots.by_level(frame, self.title, ax)

    @cached_property
    def _shown(self) -> pd.DataFrame:
        return self.summary_frame()

    def __repr__(self) -> str:
        table = self._shown.to_string(float_format=_rounded, max_rows=60)
        return "\n".join([table, *self.notes])

    def _repr_html_(self) -> str:
        table = self._shown.to_html(float_format=_rounded, max_rows=60)
        return table + "".join(f"<p>{html.escape(note)}</p>" for note in self.notes)


def _rounded(number: float) -> str:
    """Four significant digits, but every digit of a large total."""
    return f"{number:.0f}" if 1000 <= abs(number) < 1e12 else f"{number:#.4g}"
