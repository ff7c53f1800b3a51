"""Asks XLA's CPU compiler to build a whole loop as one function.

Otherwise each operation in the loop is dispatched on its own, at a cost that small blocks of
members cannot repay. XLA marks its own small loops in this way. The mark is a hint: a compiler
that ignored it would compute the same numbers.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir


def _marked(value: Any) -> Any:
    return set_xla_metadata(value, xla_cpu_small_call=True, inlineable=False)


# The identity, which marks the call that produced its operand. Transformations drop it, because
# they can bring in operations, such as scatter, that XLA cannot build into one function.
_mark = Primitive("jaxrb_one_kernel")
_mark.def_impl(lambda value: value)
_mark.def_abstract_eval(lambda shape: shape)
mlir.register_lowering(_mark, mlir.lower_fun(_marked, multiple_results=False), cacheable=False)
ad.primitive_jvps[_mark] = lambda primals, tangents: (primals[0], tangents[0])
batching.primitive_batchers[_mark] = lambda values, axes: (values[0], axes[0])


def as_one_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, which holds only loops, slices and arithmetic, compiled as a whole."""

    def marked(*arguments: Any) -> Any:
        return jax.tree.map(_mark.bind, jax.jit(lambda *a: function(*a))(*arguments))

    return marked
