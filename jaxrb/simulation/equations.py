"""A member's equations, arranged for a block of members that lie along the last axis."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxrb.simulation.graph import Node, Term, ancestry, evaluate
from jaxrb.simulation.scalarize import scalarize, trace

Lanes = Float[Array, " lanes"]
States = Float[Array, "n lanes"]


class Coefficients(NamedTuple):
    """All that the rate needs and that stays the same from step to step."""

    scalars: Float[Array, "p lanes"]
    arrays: tuple[Array, ...]


def member_shapes(leaves: Sequence[Array], axes: Sequence[int | None]) -> list[Any]:
    """The shapes that one member sees of `leaves`, whose axes are -1 or, if shared, None."""
    return [
        jax.ShapeDtypeStruct(leaf.shape[:axis], leaf.dtype)
        for leaf, axis in zip(leaves, axes, strict=True)
    ]


class Equations:
    """Splits `function(parameters, s, y) -> (rate, args)` into work done once and work per stage.

    Whatever depends on neither the time `s` nor the state `y`, such as an inverse inertia, is
    computed by `prepare`. `args` is what a Diffrax solver is given beside the rate.
    """

    def __init__(
        self,
        function: Callable[..., tuple[Array, PyTree]],
        parameters: Sequence[Array],
        axes: Sequence[int | None],
        y: States,
    ) -> None:
        s_shape, y_shape = (jax.ShapeDtypeStruct(shape, y.dtype) for shape in ((), y.shape[:1]))
        self._traced = traced = trace(function, member_shapes(parameters, axes), s_shape, y_shape)
        self._dtype, self._axes, self._lanes = y.dtype, list(axes), y.shape[-1]
        *self._parameters, self._s, self._y = traced.inputs
        self._needed = ancestry(traced.outputs)
        self._scalars, self._arrays = self._find_coefficients()
        axis_of = dict(zip(self._parameters, axes, strict=True))
        self.axes = Coefficients(-1, tuple(axis_of.get(node) for node in self._arrays))  # type: ignore[arg-type]
        # Traced once, however many stages call them.
        self.rate = jax.jit(jax.vmap(self.member_rate, (self.axes, -1, -1), -1), inline=True)
        self._pull_scalars = jax.jit(
            jax.vmap(scalarize(self._member_pullback), (self.axes, -1, -1, -1), -1), inline=True
        )

    def _find_coefficients(self) -> tuple[list[Node], list[Node]]:
        varying: set[Term] = {self._s, self._y}
        for node in self._needed:
            if any(term in varying for term in node.arguments):
                varying.add(node)
        scalars = {
            node
            for node in self._needed
            if node not in varying and node.shape == () and node.dtype == self._dtype
        }
        used = ancestry(self._traced.outputs, given=scalars)
        inputs = [node for node in used if node.function is None and node not in varying]
        return [n for n in used if n in scalars], [n for n in inputs if n not in scalars]

    @property
    def is_scalar(self) -> bool:
        """Whether the rate is arithmetic on scalars alone."""
        used = ancestry(self._traced.outputs, given=self._scalars)
        return all(node.shape is not None for node in used)

    def uses(self, parameter: int) -> bool:
        """Whether the rate depends on the parameter at this position."""
        return self._parameters[parameter] in self._needed

    def prepare(self, parameters: Sequence[Array]) -> Coefficients:
        def given(values: Sequence[Array]) -> dict[Node, Any]:
            return dict(zip(self._parameters, values, strict=True)) | self._traced.captured

        def scalars(values: Sequence[Array]) -> Array:
            return jnp.array(evaluate(self._scalars, given(values)), self._dtype)

        return Coefficients(
            jax.vmap(scalars, (self._axes,), -1, axis_size=self._lanes)(list(parameters)),
            tuple(given(parameters)[node] for node in self._arrays),
        )

    def _evaluate(self, terms: Sequence[Term], c: Coefficients, s: Any, y: Any) -> list[Array]:
        given = {node: c.scalars[i] for i, node in enumerate(self._scalars)}
        given |= dict(zip(self._arrays, c.arrays, strict=True)) | {self._s: s, self._y: y}
        return [jnp.asarray(value) for value in evaluate(terms, given)]

    def member_rate(self, c: Coefficients, s: Array, y: Array) -> Array:
        return self._evaluate(self._traced.outputs[:1], c, s, y)[0]

    def member_args(self, c: Coefficients) -> list[Array]:
        return self._evaluate(self._traced.outputs[1:], c, None, None)

    def _member_pullback(self, c: Coefficients, s: Array, y: Array, weight: Array) -> Any:
        def rate(scalars: Array, y: Array) -> Array:
            return self.member_rate(Coefficients(scalars, c.arrays), s, y)

        return jax.vjp(rate, c.scalars, y)[1](weight)

    def pullback(
        self, c: Coefficients, moving: Sequence[bool], s: Lanes, y: States, weight: States
    ) -> tuple[list[Array], States]:
        """The gradient of `weight · rate` by the `moving` leaves of `c`, and by `y`."""
        if any(moving[1:]):
            return moving_vjp(lambda c, y: self.rate(c, s, y), c, moving, y, weight)
        by_scalars, by_y = self._pull_scalars(c, s, y, weight)
        return [by_scalars] if moving[0] else [], by_y


def moving_leaves(tree: PyTree, moving: Sequence[bool]) -> list[Array]:
    """The leaves of `tree` that are being differentiated."""
    return [leaf for leaf, moves in zip(jax.tree.leaves(tree), moving, strict=True) if moves]


def with_moving(tree: PyTree, moving: Sequence[bool], values: Sequence[Array]) -> PyTree:
    """`tree` with `values` in place of the leaves that are being differentiated."""
    new, (old, structure) = iter(values), jax.tree.flatten(tree)
    return structure.unflatten(
        [next(new) if moves else leaf for leaf, moves in zip(old, moving, strict=True)]
    )


def moving_vjp(
    function: Callable[[Coefficients, States], States],
    c: Coefficients,
    moving: Sequence[bool],
    y: States,
    weight: States,
) -> tuple[list[Array], States]:
    """The gradient of `weight · function(c, y)` by the `moving` leaves of `c`, and by `y`."""
    _, pull = jax.vjp(
        lambda values, y: function(with_moving(c, moving, values), y), moving_leaves(c, moving), y
    )
    return pull(weight)
