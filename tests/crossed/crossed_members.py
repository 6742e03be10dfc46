"""The public members of the results: how to call each, and how to read numbers from its answer."""

import inspect
import io
import re
from collections.abc import Mapping
from numbers import Real

import numpy as np
import pandas as pd

#: The arguments of a method, from the fit and its rows. Any other method is called with none.
ARGUMENTS = {
    "t_test": lambda res, rows: {"r_matrix": "x = 0"},
    "f_test": lambda res, rows: {"r_matrix": "x = 0"},
    "wald_test": lambda res, rows: {"r_matrix": "x = 0", "scalar": True},
    "wild_test": lambda res, rows: {"hypothesis": "x = 0", "draws": 99, "seed": 0},
    "wald_test_terms": lambda res, rows: {"scalar": True},
    "t_test_pairwise": lambda res, rows: {"term_name": "f"},
    "score_test": lambda res, rows: (
        {} if hasattr(res, "constraints") else {"exog_extra": rows[["x"]].to_numpy() ** 2}
    ),
    "info_criteria": lambda res, rows: {"crit": "aic"},
    "predict": lambda res, rows: {"exog": rows},
    "simulate": lambda res, rows: {"seed": 0},
    "resid_quantile": lambda res, rows: {"seed": 0},
    "check": lambda res, rows: {"seed": 0, "nsim": 99},
    "plot_predictive": lambda res, rows: {"nsim": 99},
    "plot_residuals": lambda res, rows: {"seed": 0},
    "moran": lambda res, rows: {"weights": np.eye(15, k=1) + np.eye(15, k=-1), "area": rows.t},
    "before_after": lambda res, rows: {"data": rows, "site": "f", "after": rows.t > 7},
    "marginal_means": lambda res, rows: {"factors": "f"},
    "average_predictions": lambda res, rows: {"by": "f", "at": {"x": [0, 1]}},
    "transform": lambda res, rows: {"function": lambda b: b["x"] / b["z"]},
    "plot_effect": lambda res, rows: {"x": "x", "by": "f"},
    "bootstrap": lambda res, rows: {"draws": 4, "seed": 0},
    "save": lambda res, rows: {"fname": io.BytesIO()},
}

#: The members that are not called, and why.
NOT_CALLED = {
    "load": "the identity 'loaded' calls it",
    "initialize remove_data set_null_options": "they change the results",
    "model": "it is the input",
}

_LACKS_ITS_TERM = re.compile("needs a term .* in the formula")
_RANDOM = "bootstrap wild_test.pvalue check simulate resid_quantile zero_test moran.pvalue"
_SEARCH = "mle_retvals mle_settings cov_kwds"
_BY_ROW = "get_influence moran"
_SIZE = "df_model df_resid aic bic dic p_dic info_criteria nnz_params k_constant llr_pvalue"
#: The members, or parts of their answers, that an identity does not bind. Each runs on the fit.
UNBOUND = {
    "loaded": "",
    "shuffled": f"{_RANDOM} {_SEARCH}",
    "repeated": f"{_RANDOM} {_SEARCH} {_BY_ROW}",
    # Absorbed levels are in the null model and hold the intercept. zero_test() is simulated,
    # and the interval of a dispersion is Wald's where the dummies give a profile. Intervals of
    # counts are simulated.
    "dummies": f"{_SEARCH} k_constant nnz_params df_model llnull llr llr_pvalue prsquared "
    "bootstrap null_deviance res_null Intercept check zero_test "
    "conf_int.alpha conf_int.sigma2 conf_int.nu conf_int.p obs_ci_lower obs_ci_upper",
    # The variance counts as a parameter, and lr_test() tests it. It leaves zero along the long
    # profile of p. Intervals of counts are simulated.
    "zero_variance": f"{_RANDOM} {_SEARCH} {_SIZE} df_resid_inference lr_test conf_int.p "
    "obs_ci_lower obs_ci_upper",
}

#: With random effects these condition on one draw of them, which only a loaded fit repeats.
GIVEN_A_DRAW = ("moran", "overdispersion_tests", "resid_quantile")
#: These use the errors of absorbed levels, which are approximate under a sandwich or beside random
#: effects (docs/methods/absorbed.md).
LEVELS_ERRORS = (
    *("get_prediction", "average_predictions", "marginal_means", "get_margeff"),
    *("random_effects", "get_random_effects"),
)
#: These use no error. Errors depend on where a search stopped on a level part of the likelihood.
WITHOUT_ERRORS = ("params", "llf", "aic", "predict", "fittedvalues", "resid_pearson", "deviance")

#: What is read from an answer that is neither numbers nor a table, if it has them.
_PARTS = (
    *("summary_frame", "result_frame", "statistic", "pvalue", "params"),
    *("mean", "var", "elpd", "probs_predicted"),
)


def members(res):
    """Every public name of the results, but those in ``NOT_CALLED``."""
    skipped = " ".join(NOT_CALLED).split()
    return [name for name in dir(res) if not name.startswith("_") and name not in skipped]


def answer(res, name, rows):
    """The value of an attribute or a method; None if the fit lacks it, or the term it is for."""
    try:
        member = getattr(res, name)
        if not inspect.isroutine(member):
            return member
        return member(**ARGUMENTS[name](res, rows)) if name in ARGUMENTS else member()
    except AttributeError as error:
        if "has no attribute" in str(error) and error.name != name:
            raise
    except ValueError as error:
        if not _LACKS_ITS_TERM.search(str(error)):
            raise
    return None


def numbers(value, labels, path=()):
    """The numbers in an answer, by their labels. ``labels`` names an array's axis by its length."""
    if isinstance(value, Real | np.bool_):
        return {path: float(value)}
    if hasattr(value, "dims") and not isinstance(value, Mapping):  # an xarray DataArray
        value = value.to_numpy()
    if isinstance(value, np.ndarray) and not value.ndim:
        return numbers(value.item(), labels, path)
    if isinstance(value, np.ndarray | list | tuple):
        parts = zip(labels.get(len(value), range(len(value))), value, strict=True)
    elif isinstance(value, pd.Series | pd.DataFrame | Mapping):
        parts = value.items()
    elif "bootstrap" in str(getattr(value, "distribution", "")):  # its p-value is simulated
        parts = {"statistic": value.statistic}.items()
    elif hasattr(value, "table"):
        parts = value.table.items()
    elif getattr(value, "distribution", None) in ("F", "chi2") and hasattr(value, "pvalue"):
        # The summary_frame of such a test raises.
        parts = {"statistic": value.statistic, "pvalue": value.pvalue}.items()
    else:
        found = ((name, getattr(value, name, None)) for name in _PARTS if hasattr(value, name))
        parts = ((name, part() if inspect.isroutine(part) else part) for name, part in found)
    return {
        place: number
        for key, part in parts
        for place, number in numbers(part, labels, (*path, key)).items()
    }
