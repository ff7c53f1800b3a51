"""The interface that every model shares, and how a field declares its batch axes."""

import abc
import dataclasses
from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxrb.errors import InputError

_MEMBER_SHAPE = "jaxrb_member_shape"


def as_real(value: Any) -> Any:
    """An array of floats. Host values stay in NumPy, so float64 survives any JAX setting."""
    if value is None:
        return None
    if (type(value) is np.ndarray or isinstance(value, jax.Array)) and value.dtype.kind == "f":
        return value
    on_device = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value))
    try:
        array: Any = jax.numpy.asarray(value) if on_device else np.asarray(value)
    except (TypeError, ValueError):
        array = None
    if array is None or array.dtype.kind not in "fiub":
        raise InputError(f"Expected a rectangular array of real numbers, but got {value!r}.")
    return array if array.dtype.kind == "f" else array.astype(float)


def batched(*shape: int | None, default: Any = dataclasses.MISSING) -> Any:
    """Declare an array field that has `shape` for one member and may have batch axes in front.

    `batched()` is a scalar, `batched(3, 3)` a tensor and `batched(None, 3)` any number of vectors.
    Array fields that are not declared this way are shared, whole, by all members of a batch.
    """
    return eqx.field(converter=as_real, metadata={_MEMBER_SHAPE: shape}, default=default)


class Batched(eqx.Module):
    """A pytree whose `batched` fields have their shapes checked when it is built."""

    def __check_init__(self) -> None:
        for field in dataclasses.fields(self):
            shape, value = field.metadata.get(_MEMBER_SHAPE), getattr(self, field.name)
            if not shape or value is None:
                continue
            tail = value.shape[-len(shape) :]
            if len(tail) < len(shape) or any(
                want not in (None, got) for want, got in zip(shape, tail, strict=True)
            ):
                wanted = ", ".join("n" if size is None else str(size) for size in shape)
                raise InputError(
                    f"{type(self).__name__}.{field.name} has shape {value.shape}. "
                    f"Give it the shape (..., {wanted}), with any batch axes in front."
                )


class State(Batched):
    """Base class of a model's state: a few `batched` fields."""


class Model(Batched):
    """A system `state' = f(t, state, control)`, written for one member.

    Subclass it, declare the parameters as `batched` fields, and write `derivative` and
    `control_size`. Simulation and optimisation add the batch axes themselves.
    """

    @abc.abstractmethod
    def derivative(self, t: Float[Array, ""], state: Any, control: Float[Array, " m"]) -> Any:
        """The rate of change of `state`, as a pytree of the same structure."""

    @property
    @abc.abstractmethod
    def control_size(self) -> int:
        """The number of controls."""

    def check(self, state: Any) -> None:
        """Raise `InputError` if `state` is no start for this model.

        It runs on the host, with batch axes in place. Values may be tracers, whose shapes alone
        can be checked.
        """


def member_ranks(tree: PyTree) -> list[int | None]:
    """For each leaf of `tree`, how many trailing axes belong to one member, or None if shared."""

    def declares(node: Any) -> bool:
        return isinstance(node, eqx.Module)

    ranks: list[int | None] = []
    for node in jax.tree.leaves(tree, is_leaf=declares):
        if not declares(node):
            ranks.append(None)
            continue
        shapes = {f.name: f.metadata.get(_MEMBER_SHAPE) for f in dataclasses.fields(node)}
        children, _ = jax.tree.flatten_with_path(node, is_leaf=lambda x, top=node: x is not top)
        for path, child in children:
            shape = shapes.get(getattr(path[0], "name", ""))
            if shape is None or child is None:
                ranks.extend(member_ranks(child))
            else:
                ranks.append(len(shape))
    return ranks


def broadcast_batches(named: Iterable[tuple[str, tuple[int, ...]]]) -> tuple[int, ...]:
    """The shape that these batch shapes broadcast to."""
    batches = dict.fromkeys((name, shape) for name, shape in named if shape)
    if len(shapes := {shape for _, shape in batches}) < 2:
        return max(shapes, default=())
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        found = ", ".join(f"{shape} in {name}" for name, shape in batches)
        raise InputError(
            f"These batch axes do not broadcast: {found}. Give them one length, or insert axes "
            "of length 1 to run every combination."
        ) from None


def batch_shape(tree: PyTree) -> tuple[int, ...]:
    """The broadcast shape of the batch axes in `tree`."""
    leaves = zip(jax.tree.leaves_with_path(tree), member_ranks(tree), strict=True)
    return broadcast_batches(
        (jax.tree_util.keystr(path).rsplit(".")[-1], leaf.shape[: leaf.ndim - rank])
        for (path, leaf), rank in leaves
        if rank is not None
    )
