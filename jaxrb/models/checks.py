"""Host checks that the models share. Tracers pass them, since only their shapes are known."""

import abc
import weakref
from typing import Any, ClassVar

import jax
import numpy as np

from jaxrb._arrays import is_concrete
from jaxrb.errors import InputError
from jaxrb.inertia.validity import require
from jaxrb.models.base import Batched, Model, State

# Wide enough for numbers typed to four digits, and for finite differences around a flat body.
SLACK = 1e-3


def check_finite(owner: Batched) -> None:
    for name, value in vars(owner).items():
        readable = isinstance(value, np.ndarray | jax.Array) and is_concrete(value)
        if readable and not np.isfinite(np.asarray(value)).all():
            raise InputError(f"{type(owner).__name__}.{name} holds NaN or infinity.")


def check_inertia(owner: Any, *, triangle: bool = True, invertible: bool = True) -> None:
    name = f"{type(owner).__name__}.inertia"
    require(owner.inertia, name, rtol=SLACK, triangle=triangle, invertible=invertible)


def check_sign(owner: Batched, *names: str, zero: bool) -> None:
    """Refuse negative values in the named fields, and zeros too unless `zero` allows them."""
    for name in names:
        value = getattr(owner, name)
        if value is None or not is_concrete(value):
            continue
        least = np.min(np.asarray(value), initial=np.inf)
        if least < 0 or (least == 0 and not zero):
            rule = "cannot be negative" if zero else "must be positive"
            raise InputError(f"{type(owner).__name__}.{name} {rule}, but holds {least:g}.")


def check_axes(owner: Batched, name: str) -> None:
    axes = getattr(owner, name)
    if is_concrete(axes) and not np.asarray(axes).any(axis=-1).all():
        raise InputError(f"{type(owner).__name__}.{name} holds a zero vector. Give a direction.")


def check_count(state: State, name: str, count: int, what: str) -> None:
    if (found := getattr(state, name).shape[-1]) != count:
        raise InputError(
            f"The model has {count} {what}, but {type(state).__name__}.{name} has {found} entries. "
            "Give one for each."
        )


def _check_unit(quaternion: Any) -> None:
    if quaternion is None or not is_concrete(quaternion):
        return
    values = np.asarray(quaternion)
    norms = np.sqrt(np.vecdot(values, values)).ravel()
    if (wrong := norms[np.abs(norms - 1) > SLACK]).size:
        raise InputError(
            f"The start quaternion has norm {wrong[0]:.6g}. Divide it by its norm; "
            "the identity is (1, 0, 0, 0)."
        )


_USED: weakref.WeakValueDictionary[int, Model] = weakref.WeakValueDictionary()


class CheckedModel(Model):
    """A model that checks its parameters when it is built, and again with its first start.

    The second check catches parameters that were replaced since, as by `equinox.tree_at`.
    """

    state_type: ClassVar[type[State]]

    @abc.abstractmethod
    def _check_parameters(self) -> None: ...

    def __check_init__(self) -> None:
        Batched.__check_init__(self)  # Equinox would run the shape check last.
        check_finite(self)
        self._check_parameters()

    def check(self, state: Any) -> None:
        if not isinstance(state, self.state_type):
            raise InputError(
                f"A {type(self).__name__} starts from a {self.state_type.__name__}, "
                f"not a {type(state).__name__}."
            )
        if id(self) not in _USED:
            CheckedModel.__check_init__(self)
            _USED[id(self)] = self
        check_finite(state)
        _check_unit(getattr(state, "quaternion", None))
