"""Checks on the options of a call."""

from __future__ import annotations

import secrets
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral

import numpy as np

from lgnb_sm._typing import Seed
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


def whole_number(name: str, value: object, least: int, barred: Iterable[bool] = ()) -> int:
    """``value`` as an int, unless it is fractional, too small, or a ``barred`` flag."""
    flag = any(value is one for one in barred)
    if flag or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number, at least {least}, not {value!r}.")
    return int(value)


def whole_numbers(options: Mapping[str, object]) -> None:
    """Check each count of chains, draws or iterations that is given."""
    for name, least in _LEAST.items():
        if options.get(name) is not None:
            whole_number(name, options[name], least)


def one_of(name: str, value: object, valid: Iterable[str]) -> str:
    """``value`` as spelt in ``valid``, whatever its case."""
    spelt = {choice.lower(): choice for choice in valid}
    if not isinstance(value, str) or value.lower() not in spelt:
        raise ValueError(
            f"{name} must be one of {', '.join(map(repr, spelt.values()))}, not {value!r}."
        )
    return spelt[value.lower()]


def resolve_seed(seed: Seed) -> int:
    """A number that repeats the run, also when given a generator or nothing."""
    if seed is None:
        return secrets.randbelow(10**9)
    if isinstance(seed, np.random.Generator | np.random.SeedSequence | np.random.RandomState):
        return int(np.random.default_rng(seed).integers(2**62))
    return whole_number("seed, unless a Generator,", seed, 0)
