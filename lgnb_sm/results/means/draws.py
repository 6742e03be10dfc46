"""Predictions under each draw of a posterior."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from lgnb_sm._numeric import quiet
from lgnb_sm._typing import Seed
from lgnb_sm.inputs.options import one_of
from lgnb_sm.inputs.rows import Rows
from lgnb_sm.results import uncertainty
from lgnb_sm.results.fitted import Fitted
from lgnb_sm.results.prediction import quantities


@quiet
def predicted(results: Fitted, rows: Rows, which: str, seed: Seed) -> pd.DataFrame:
    """(draws, rows), with NaN for the incomplete rows."""
    valid = ["count", *(name for name in quantities.WHICH if name != "prob")]
    which, rng = one_of("which", quantities.spelt(which), valid), np.random.default_rng(seed)
    source = uncertainty.replicates(results, rows)
    assert source is not None
    quantities.check_size(
        len(source), "draws", len(rows), "use average_predictions() or get_prediction()"
    )
    if not len(rows):
        values = np.empty((len(source), 0))
    elif which == "count":
        values = 1.0 * source.counts(rng, rows, np.arange(len(source)))
    else:
        if source.effects and rows.are_forecast:
            source = replace(source, effects=source.effects.with_paths(rng, rows.terms))
        values = source.per_draw(rows, results._quantity(which, None))
    return pd.DataFrame(rows.filled(values.T).T, columns=rows.index).rename_axis("draw")
