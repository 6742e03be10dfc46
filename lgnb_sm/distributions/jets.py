"""Forward-mode differentiation, to second order, of element-wise formulas.

A log-probability written with NumPy's ufuncs runs unchanged on jets, which gives a new
distribution exact scores and Hessians.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from lgnb_sm._numeric import Array, softplus

Value: TypeAlias = Any  # a float, an array or a Jet


@dataclass(eq=False)
class Jet(NDArrayOperatorsMixin):
    """Values with their derivatives in k variables, which run along the leading axes."""

    value: Array
    gradient: Array
    hessian: Array | None

    def chain(self, value: Array, first: Value, second: Value) -> Jet:
        """Apply a function, given its value and two derivatives at this jet's value."""
        if self.hessian is None:
            return Jet(value, first * self.gradient, None)
        outer = self.gradient * self.gradient[:, None]
        return Jet(value, first * self.gradient, first * self.hessian + second * outer)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **kwargs: Any) -> Any:
        if method != "__call__" or kwargs:
            return NotImplemented
        if ufunc in _UNARY:
            value = ufunc(self.value)
            return self.chain(value, *_UNARY[ufunc](self.value, value))
        return _BINARY[ufunc](*inputs) if ufunc in _BINARY else NotImplemented


def _scale(jet: Jet, value: Array, factor: Value) -> Jet:
    """The jet of ``value``, whose derivatives are those of ``jet`` times a constant."""
    return Jet(value, jet.gradient * factor, None if jet.hessian is None else jet.hessian * factor)


def _add(a: Value, b: Value) -> Jet:
    """The sum rule."""
    a, b = (a, b) if isinstance(a, Jet) else (b, a)
    if not isinstance(b, Jet):
        return Jet(a.value + b, a.gradient, a.hessian)
    hessian = None if b.hessian is None else a.hessian + b.hessian
    return Jet(a.value + b.value, a.gradient + b.gradient, hessian)


def _multiply(a: Value, b: Value) -> Jet:
    """The product rule: (ab)'' = a''b + a'b'ᵀ + b'a'ᵀ + ab''."""
    a, b = (a, b) if isinstance(a, Jet) else (b, a)
    if not isinstance(b, Jet):
        return _scale(a, a.value * b, b)
    hessian = None
    if b.hessian is not None:
        cross = a.gradient * b.gradient[:, None]
        hessian = a.hessian * b.value + b.hessian * a.value + cross + cross.swapaxes(0, 1)
    return Jet(a.value * b.value, a.gradient * b.value + b.gradient * a.value, hessian)


_UNARY: dict[np.ufunc, Callable[[Array, Array], tuple[Value, Value]]] = {
    np.exp: lambda x, f: (f, f),
    np.expm1: lambda x, f: (np.exp(x), np.exp(x)),
    np.log: lambda x, f: (1 / x, -1 / x**2),
    np.log1p: lambda x, f: (1 / (1 + x), -1 / (1 + x) ** 2),
    np.sqrt: lambda x, f: (0.5 / f, -0.25 / (f * x)),
    np.reciprocal: lambda x, f: (-f * f, 2 * f**3),
    np.arcsinh: lambda x, f: ((1 + x * x) ** -0.5, -x * (1 + x * x) ** -1.5),
}
_BINARY: dict[np.ufunc, Callable[..., Jet]] = {
    np.add: _add,
    np.multiply: _multiply,
    np.negative: lambda a: _multiply(a, -1.0),
    np.subtract: lambda a, b: _add(a, -b),
    np.true_divide: lambda a, b: _multiply(a, np.reciprocal(b * 1.0)),
}


def variables(values: Sequence[Value], shape: tuple[int, ...], order: int) -> list[Jet]:
    """Independent variables of a common shape, to be differentiated ``order`` times."""
    k = len(values)
    unit = np.eye(k).reshape((k, k) + (1,) * len(shape))
    hessian = np.broadcast_to(0.0, (k, k, *shape)) if order == 2 else None
    return [
        Jet(np.asarray(value, float), np.broadcast_to(unit[i], (k, *shape)), hessian)
        for i, value in enumerate(values)
    ]


def value_of(x: Value) -> Array:
    """The plain values of a jet or an array."""
    return x.value if isinstance(x, Jet) else x


def compose(outer: Jet, inner: Sequence[Jet]) -> Jet:
    """The chain rule: ``outer`` holds derivatives in the values of ``inner``."""
    jacobian = np.stack([jet.gradient for jet in inner])
    gradient = np.einsum("a...,ai...->i...", outer.gradient, jacobian)
    if outer.hessian is None:
        return Jet(outer.value, gradient, None)
    half = np.einsum("ab...,bj...->aj...", outer.hessian, jacobian)
    hessian = np.einsum("ai...,aj...->ij...", jacobian, half)
    for slope, jet in zip(outer.gradient, inner, strict=True):
        hessian += slope * jet.hessian
    return Jet(outer.value, gradient, hessian)


def where(condition: Array, a: Value, b: Value) -> Value:
    """``np.where`` for two arrays or two jets."""
    if not isinstance(a, Jet):
        return np.where(condition, a, b)
    hessian = None if a.hessian is None else np.where(condition, a.hessian, b.hessian)
    gradient = np.where(condition, a.gradient, b.gradient)
    return Jet(np.where(condition, a.value, b.value), gradient, hessian)


def log1p_exp(x: Value) -> Value:
    """``log(1 + exp(x))`` without overflow."""
    if not isinstance(x, Jet):
        return softplus(x)
    value = softplus(x.value)
    return x.chain(value, np.exp(x.value - value), np.exp(x.value - 2 * value))


def log_add(a: Value, b: Value) -> Value:
    """``log(exp(a) + exp(b))``, keeping the digits of the larger term."""
    first = value_of(a) > value_of(b)
    high, low = where(first, a, b), where(first, b, a)
    return high + log1p_exp(low - high)


def log_polynomial(coefficients: Array, x: Value) -> Value:
    """The log of a polynomial whose coefficients, constant first, run along axis 0."""
    at = value_of(x)
    total: Value = 0.0
    first: Value = 0.0
    second: Value = 0.0
    for coefficient in coefficients[::-1]:
        if isinstance(x, Jet):
            second = second * at + 2 * first
            first = first * at + total
        total = total * at + coefficient
    if not isinstance(x, Jet):
        return np.log(total)
    return x.chain(np.log(total), first / total, second / total - (first / total) ** 2)


def order_of(x: Value) -> int:
    """How many derivatives a jet or an array carries."""
    return 0 if not isinstance(x, Jet) else 1 if x.hessian is None else 2


def zeros(k: int, size: int, order: int) -> Jet:
    """A constant zero in k variables. At order 0 its gradient is empty."""
    hessian = np.zeros((k, k, size)) if order == 2 else None
    return Jet(np.zeros(size), np.zeros((k * bool(order), size)), hessian)


def mapped(function: Callable[[Array], Array], jet: Jet) -> Jet:
    """The same rearrangement of the value and of each derivative."""
    hessian = None if jet.hessian is None else function(jet.hessian)
    return Jet(function(jet.value), function(jet.gradient), hessian)


def take(jet: Jet, rows: Array | slice) -> Jet:
    """Some of a jet's rows."""
    return mapped(lambda part: part[..., rows], jet)


def put(jet: Jet, rows: Array | slice, new: Jet) -> None:
    """Overwrite some of a jet's rows."""
    jet.value[..., rows] = new.value
    jet.gradient[..., rows] = new.gradient
    if jet.hessian is not None:
        jet.hessian[..., rows] = new.hessian
