"""Batch axes for a model's methods, which are written for one member."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxrb._arrays import map_batch
from jaxrb.models.base import batch_shape, member_ranks


@eqx.filter_jit
def over_members(function: Callable[..., Array], *trees: Any) -> Array:
    """`function(*trees)` for each member of the batch that their `batched` fields broadcast to."""
    batch = batch_shape(trees)
    leaves, structure = jax.tree.flatten(trees)
    mapped = {
        index: jnp.broadcast_to(leaf, batch + leaf.shape[leaf.ndim - rank :])
        for index, (leaf, rank) in enumerate(zip(leaves, member_ranks(trees), strict=True))
        if rank is not None
    }

    def call(member: dict[int, Array]) -> Array:
        chosen = [member.get(index, leaf) for index, leaf in enumerate(leaves)]
        return function(*jax.tree.unflatten(structure, chosen))

    return map_batch(call, batch, mapped)
