"""Whatever has not been made to work on partitions is refused, by its name."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any, NoReturn

from lgnb_sm.inputs.partitions.parts import unavailable


class _Unavailable(ValueError, AttributeError):
    """From a property, so that ``hasattr`` and editors' completion can pass over it."""


def _refusing(name: str, original: Any, remedy: str) -> Any:
    def method(self: Any, *args: Any, **options: Any) -> NoReturn:
        raise unavailable(f"{name}()", remedy)

    def attribute(self: Any) -> NoReturn:
        raise _Unavailable(*unavailable(name, remedy).args)

    return method if callable(original) else property(attribute)


def restricted(mixin: type, base: type, allowed: Collection[str], remedy: str = "") -> Any:
    """A subclass of both. Of the public names that this package gives ``base``, it keeps only
    those that are ``allowed`` or that the mixin defines."""
    ours = [kind for kind in base.__mro__ if kind.__module__.partition(".")[0] == "lgnb_sm"]
    names = {name for kind in ours for name in vars(kind) if not name.startswith("_")}
    refused = {
        name: _refusing(name, getattr(base, name), remedy)
        for name in names.difference(allowed, vars(mixin))
    }
    own = {"__module__": mixin.__module__, "__doc__": base.__doc__, "_plain": base}
    return type(base.__name__, (mixin, base), refused | own)
