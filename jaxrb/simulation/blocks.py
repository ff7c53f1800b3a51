"""Lays a batch out for the hardware: members last, in blocks, over devices."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Float, PyTree


class Layout(NamedTuple):
    """How a platform likes its work.

    Attributes:
        block: Members that step together, when their equations are scalar arithmetic.
        array_block: The same when they hold array operations, such as a network's layers.
        tape: Steps of one block that a reverse-mode derivative keeps at a time.
        one_kernel: Whether to ask XLA to compile a whole stepping loop as one function.
    """

    block: int
    array_block: int
    tape: int
    one_kernel: bool


# A CPU wants a step's twelve stages to stay in its first-level cache. A GPU wants all members at
# once, up to what its memory can hold of their tapes.
CPU = Layout(block=32, array_block=128, tape=128, one_kernel=True)
ACCELERATOR = Layout(block=2**18, array_block=2**16, tape=32, one_kernel=False)

LEAST_MEMBERS_PER_DEVICE = 256


def layout_for(platform: str) -> Layout:
    return CPU if platform == "cpu" else ACCELERATOR


def as_one_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Mark `function` as XLA's CPU compiler marks small loops, to be compiled as one function.

    Its operations then cost no dispatch each, which is what lets blocks be so small. The mark is
    a hint: a compiler that ignored it would compute the same numbers.
    """

    def marked(*arguments: Any) -> Any:
        results = jax.jit(lambda *a: function(*a))(*arguments)
        return set_xla_metadata(results, xla_cpu_small_call=True, inlineable=False)

    return marked


def members_last(members: PyTree) -> PyTree:
    return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), members)


def _easiest_first(difficulty: Float[Array, " members"]) -> Array:
    """Indices in rough order of `difficulty`. Sorting one packed key is far quicker than argsort."""
    index_bits = (len(difficulty) - 1).bit_length()
    if index_bits > 20:
        return jnp.argsort(difficulty).astype(jnp.uint32)
    # The bits of a positive float are in the order of its value.
    key = lax.bitcast_convert_type(abs(difficulty).astype(jnp.float32), jnp.uint32)
    mask = jnp.uint32(2**index_bits - 1)
    packed = ((key << 1) & ~mask) | jnp.arange(len(difficulty), dtype=jnp.uint32)
    return lax.sort(packed, is_stable=False) & mask


def map_blocks(
    function: Callable[[PyTree], PyTree],
    members: PyTree,
    difficulty: Float[Array, " members"],
    most: int,
) -> PyTree:
    """Apply `function` to blocks of at most `most` members, which it sees on the last axis.

    `members` and the result have them on the first. A block runs as long as its slowest member,
    so members of like `difficulty` go together.
    """
    count = len(difficulty)

    def one_block(block: PyTree) -> PyTree:
        return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), function(members_last(block)))

    if count <= most:
        return one_block(members)
    blocks = -(-count // most)
    size = most if blocks > 8 else -(-count // blocks)
    order = _easiest_first(difficulty)
    place = jnp.zeros_like(order).at[order].set(jnp.arange(count, dtype=order.dtype))
    order = jnp.pad(order, (0, blocks * size - count), mode="edge").reshape(blocks, size)

    def take(x: Array, indices: Array) -> Array:
        return x.at[indices].get(mode="promise_in_bounds")

    results = lax.map(one_block, jax.tree.map(lambda x: take(x, order), members))
    return jax.tree.map(lambda x: take(x.reshape(blocks * size, *x.shape[2:]), place), results)


def reachable_from(devices: Sequence[Any], tree: PyTree) -> PyTree:
    """`tree`, with arrays that are tied to other devices moved to where `devices` can use them."""
    everywhere = NamedSharding(Mesh(np.array(devices), "members"), PartitionSpec())

    def moved(x: Any) -> Any:
        tied = isinstance(x, jax.Array) and x.committed and x.devices() != set(devices)
        return jax.device_put(x, everywhere) if tied else x

    return jax.tree.map(moved, tree)


def map_devices(
    function: Callable[[PyTree, int], PyTree], members: PyTree, count: int, devices: Sequence[Any]
) -> PyTree:
    """Apply `function(members, count)` to an equal share of the members on each device."""
    if not devices:
        return function(members, count)
    share = -(-count // len(devices))

    def padded(x: Array) -> Array:
        return jnp.pad(x, [(0, share * len(devices) - count)] + [(0, 0)] * (x.ndim - 1), "edge")

    spread = jax.shard_map(
        lambda members: function(members, share),
        mesh=Mesh(np.array(devices), "members"),
        in_specs=PartitionSpec("members"),
        out_specs=PartitionSpec("members"),
        check_vma=False,
    )
    return jax.tree.map(lambda x: x[:count], spread(jax.tree.map(padded, members)))
