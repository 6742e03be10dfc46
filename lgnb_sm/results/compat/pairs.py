"""statsmodels' comparison of a factor's levels, which finds columns by the formula alone."""

from __future__ import annotations

from types import SimpleNamespace
from typing import Any

import numpy as np
from statsmodels.stats.contrast import ContrastResults, t_test_pairwise

from lgnb_sm._numeric import Array, quiet
from lgnb_sm.results.fitted import Fitted
from lgnb_sm.results.uncertainty import Estimate, of_parameters


class _Tested(ContrastResults):
    """statsmodels' table, with the p-values and limits that any draws or refits give."""

    def __init__(self, found: Estimate, plain: ContrastResults) -> None:
        self.__dict__.update(vars(plain), _found=found)
        self.pvalue = np.where(np.isnan(plain.sd), np.nan, found.pvalues)

    def conf_int(self, alpha: float = 0.05) -> Array:
        return self._found.limits(alpha)


@quiet
def compare(results: Fitted, term: str, *args: object, **options: object) -> Any:
    """Each pair of a factor's levels compared, as statsmodels' ``MultiCompResult``.

    A fit may lack columns of its formula, such as an absorbed intercept, so they are mapped.
    """
    sample = results.model.sample
    formula = sample.parts[0].formula
    if formula is None or term not in (terms := {t.name: t.columns for t in formula.terms}):
        raise ValueError(f"t_test_pairwise needs a factor of the mean, not {term!r}. Use t_test().")
    spec = formula.described(sample.frame)

    def placed(contrasts: Array) -> Array:
        own = contrasts[:, contrasts.any(axis=0)]
        if own.shape[1] != len(terms[term]):
            raise ValueError(f"Some levels of {term!r} were not estimated. Use t_test().")
        full = np.zeros((len(own), results.params.size))
        full[:, terms[term]] = own
        return full

    def t_test(contrasts: Array) -> ContrastResults:
        matrix = placed(contrasts)
        return _Tested(of_parameters(results, matrix.__matmul__), results.t_test(matrix))

    view = SimpleNamespace(
        model=SimpleNamespace(data=SimpleNamespace(design_info=spec, model_spec=spec)),
        params=spec.column_names,
        t_test=t_test,
    )
    found = t_test_pairwise(view, term, *args, **options)
    if hasattr(found, "_replace"):
        return found._replace(contrasts=placed(found.contrasts))
    vars(found)["contrasts"] = placed(found.contrasts)
    return found
