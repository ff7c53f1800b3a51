"""A member's equations, arranged for a block of members that lie along the last axis."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxrb._compiler.graph import Node, Term, ancestry, dependants, evaluate
from jaxrb._compiler.polynomials import regrouped
from jaxrb._compiler.scalarize import Substitutes, scalarize, trace
from jaxrb.simulation._batch.rows import Group, Lanes, Rows, in_groups, packed, unpacked
from jaxrb.simulation._moving import moving_leaves, with_moving


class Coefficients(NamedTuple):
    """All that the rate needs and that stays the same from step to step."""

    scalars: tuple[Group, ...]
    arrays: tuple[Array, ...]


class Equations:
    """Splits `function(piece, parameters, s, y)` into work done once and work done at each stage.

    `function` is written for one member and a list `y` of scalars. It returns the rows of the rate,
    and a list of other results. Whatever depends on neither the time `s` nor the state `y`, such as
    an inverse inertia, is computed by `prepare`. The arrays of `piece` change from one interval to
    the next. `axes` is -1 for each parameter that has members on its last axis, and None if shared.
    """

    def __init__(
        self,
        function: Callable[..., tuple[list[Array], Sequence[Array]]],
        piece: PyTree,
        parameters: Sequence[Array],
        axes: Sequence[int | None],
        y: Float[Array, "n lanes"],
        substitutes: Substitutes,
        group: int,
    ) -> None:
        def member(leaf: Array, axis: int | None = -1) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct(leaf.shape[:axis], leaf.dtype)

        (self._size, self._lanes), self.group = y.shape, group
        self.looped = group > 1
        """Whether a step loops over its stages, as suits a platform that groups rows."""
        shapes = jax.tree.map(member, piece), list(map(member, parameters, axes))
        scalar = member(y, 0)
        self._traced = traced = trace(function, (*shapes, scalar, [scalar] * len(y)), substitutes)
        self._inputs, self._variables = traced.inputs[: -len(y) - 1], traced.inputs[-len(y) - 1 :]
        self._piece = self._inputs[: len(jax.tree.leaves(piece))]
        self._input_axes = [*[-1] * len(self._piece), *axes]
        rows = traced.outputs[: self._size]
        traced.outputs[: self._size] = regrouped(traced.graph, rows, self._variables)
        self._find_coefficients()
        axis_of = dict(zip(self._inputs, self._input_axes, strict=True))
        array_axes: Any = tuple(axis_of.get(node) for node in self._arrays)
        self.axes: Any = Coefficients(-1, array_axes)  # type: ignore[arg-type]
        # Traced once, however many stages call it.
        self.rate = jax.jit(self._rate, inline=True)

    def _find_coefficients(self) -> None:
        outputs, dtype = self._traced.outputs, self._variables[0].dtype
        varying = dependants(outputs, self._variables)
        fixed = {
            node
            for node in ancestry(outputs)
            if node not in varying and node.shape == () and node.dtype == dtype
        }
        used, passing = ancestry(outputs, given=fixed), dependants(outputs, self._piece)
        lasting = [node for node in used if node in fixed and node not in passing]
        fresh = [node for node in used if node in fixed and node in passing]
        self._scalars = in_groups(lasting, self.group)
        self._lasting = len(self._scalars)
        self._scalars += in_groups(fresh, self.group)
        self._arrays = [n for n in used if n.function is None and n not in varying | fixed]

        def is_arithmetic(nodes: Sequence[Node]) -> bool:
            return all(node.shape is not None for node in nodes)

        self.is_scalar = is_arithmetic(used)
        """Whether a stage is arithmetic on scalars alone."""
        self.prepares_plainly = is_arithmetic(ancestry(fresh))
        """Whether that holds for the coefficients of each interval too."""
        self.reads_time = self._piece[0] in used
        """Whether a stage needs the time. The first leaf of a piece is when it begins."""

    def prepare(
        self, piece: PyTree, parameters: Sequence[Array], earlier: Coefficients | None = None
    ) -> Coefficients:
        """The coefficients for `piece`, taking from `earlier` those that no piece changes."""

        def given(values: Sequence[Array]) -> dict[Node, Any]:
            return dict(zip(self._inputs, values, strict=True)) | self._traced.captured

        kept = () if earlier is None else earlier.scalars[: self._lasting]
        groups = self._scalars[len(kept) :]

        def one_member(values: Sequence[Array]) -> list[list[Array]]:
            rows = iter(evaluate([node for group in groups for node in group], given(values)))
            return [[next(rows) for _ in group] for group in groups]

        values = [*jax.tree.leaves(piece), *parameters]
        fresh = jax.vmap(one_member, (self._input_axes,), axis_size=self._lanes)(values)
        arrays = tuple(given(values)[node] for node in self._arrays)
        return Coefficients((*kept, *(packed(rows, self.group) for rows in fresh)), arrays)

    def _evaluate(
        self, terms: Sequence[Term], c: Coefficients, s: Array, y: Sequence[Array]
    ) -> list[Array]:
        given = dict(zip([*self._arrays, *self._variables], [*c.arrays, s, *y], strict=True))
        for nodes, values in zip(self._scalars, c.scalars, strict=True):
            given |= zip(nodes, unpacked(values, self.group), strict=True)
        return [jnp.asarray(value) for value in evaluate(terms, given)]

    def member_rows(self, c: Coefficients, s: Array, y: Sequence[Array]) -> list[Array]:
        return self._evaluate(self._traced.outputs[: self._size], c, s, y)

    def member_others(self, c: Coefficients, s: Array, y: Sequence[Array]) -> list[Array]:
        return self._evaluate(self._traced.outputs[self._size :], c, s, y)

    def _rate(self, c: Coefficients, s: Lanes, y: Rows) -> Rows:
        return y.like(jax.vmap(self.member_rows, (self.axes, -1, -1))(c, s, list(y)))

    def event(self, c: Coefficients, s: Lanes, y: Rows) -> Lanes:
        """The first of the other results."""
        return jax.vmap(lambda *x: self.member_others(*x)[0], (self.axes, -1, -1))(c, s, list(y))

    def pullback(
        self, c: Coefficients, moving: Sequence[bool], s: Lanes, y: Rows, weight: Rows
    ) -> tuple[tuple[list[list[Array]], list[Array]], Rows]:
        """The gradient of `weight · rate` by what is `moving`, and by `y`.

        The first is a pair: the rows of each group of scalars, and the arrays.
        """
        groups = sum(moving[: len(c.scalars)])
        if any(moving[len(c.scalars) :]):  # On the whole block, which sums what members share.
            by_c, by_y = moving_vjp(lambda c, y: self.rate(c, s, y), c, moving, y, weight)
            return ([unpacked(rows, self.group) for rows in by_c[:groups]], by_c[groups:]), by_y

        def one_member(c: Coefficients, s: Array, y: list[Array], weight: list[Array]) -> Any:
            by_c, by_y = moving_vjp(lambda c, y: self.member_rows(c, s, y), c, moving, y, weight)
            return [unpacked(rows, self.group) for rows in by_c], by_y

        mapped = jax.vmap(scalarize(one_member), (self.axes, -1, -1, -1))
        by_scalars, by_rows = mapped(c, s, list(y), list(weight))
        return (by_scalars, []), y.like(by_rows)


def moving_vjp(
    function: Callable[[Coefficients, PyTree], PyTree],
    c: Coefficients,
    moving: Sequence[bool],
    y: PyTree,
    weight: PyTree,
) -> tuple[list[Array], PyTree]:
    """The gradient of `weight · function(c, y)` by the `moving` leaves of `c`, and by `y`."""
    _, pull = jax.vjp(
        lambda values, y: function(with_moving(c, moving, values), y), moving_leaves(c, moving), y
    )
    return pull(weight)
