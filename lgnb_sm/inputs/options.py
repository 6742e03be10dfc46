"""Checks on the options of a call."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral

from lgnb_sm.inputs import columns

_LEAST = {
    "chains": 1,
    "draws": 2,
    "burn": 0,
    "thin": 1,
    "max_draws": 2,
    "maxiter": 0,
    "quadrature": 1,
}


def known(given: Iterable[str], valid: Sequence[str], owner: str) -> None:
    """Refuse an option that ``owner`` does not take, and suggest the nearest one."""
    for name in given:
        if name not in valid:
            raise TypeError(
                f"{owner} has no option {name!r}.{columns.suggestion(name, valid)} "
                f"The valid ones are {', '.join(valid)}."
            )


def whole_numbers(options: Mapping[str, object]) -> None:
    """Refuse a count of chains, draws or iterations that is fractional or too small."""
    for name, least in _LEAST.items():
        value = options.get(name)
        if value is not None and not (isinstance(value, Integral) and int(value) >= least):
            raise ValueError(f"{name} must be a whole number, at least {least}, not {value!r}.")


def one_of(name: str, value: object, valid: Iterable[str]) -> str:
    """``value`` as spelt in ``valid``, whatever its case."""
    spelt = {choice.lower(): choice for choice in valid}
    if not isinstance(value, str) or value.lower() not in spelt:
        raise ValueError(
            f"{name} must be one of {', '.join(map(repr, spelt.values()))}, not {value!r}."
        )
    return spelt[value.lower()]
