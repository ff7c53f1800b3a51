"""Jacobi's elliptic functions and their quarter period, by Gauss's descending transformation.

Both take the complementary parameter 1 − m, which keeps its digits where m itself rounds to 1.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

_DESCENTS = 13  # Enough to take the least positive 1 − m to a modulus that rounds to 0.


def _descend(complement: Array) -> Array:
    """The complementary modulus k' before each descent. A descent divides u by 2 / (1 + k')."""

    def descend(modulus: Array, _: None) -> tuple[Array, Array]:
        return 2 * jnp.sqrt(modulus) / (1 + modulus), modulus

    start = jnp.sqrt(jnp.where(complement == 0, 1, complement))
    return jax.lax.scan(descend, start, length=_DESCENTS)[1]


def quarter_period(complement: Array) -> Array:
    """K(m), the complete elliptic integral of the first kind. It is infinite at m = 1."""
    return jnp.where(
        complement == 0, jnp.inf, jnp.pi / 2 * jnp.prod(2 / (1 + _descend(complement)))
    )


def _near_hyperbolic(u: Array, complement: Array) -> Array:
    """sn, cn and dn to first order in 1 − m, so that values and derivatives hold at m = 1."""
    limit = jnp.log(jnp.finfo(u.dtype).max) / 2.2  # Keeps sinh 2u finite.
    u = jnp.clip(u, -limit, limit)
    tanh, sech, grows = jnp.tanh(u), 1 / jnp.cosh(u), jnp.sinh(2 * u) / 2
    slopes = jnp.stack([(grows - u) * sech, (u - grows) * tanh, (u + grows) * tanh]) * sech / 4
    return jnp.stack([tanh, sech, sech]) + complement * slopes


def jacobi(u: Array, complement: Array) -> Array:
    """sn, cn and dn of `u`, stacked."""

    def ascend(values: Array, modulus: Array) -> tuple[Array, None]:
        sn, cn, dn = values
        scaled = jnp.stack(
            [2 * sn, (1 + modulus) * cn * dn, (1 + modulus) * cn**2 + 2 * modulus * sn**2]
        )
        return scaled / ((1 + modulus) * cn**2 + 2 * sn**2), None

    moduli = _descend(complement)
    angle = u * jnp.prod((1 + moduli) / 2)
    circular = jnp.stack([jnp.sin(angle), jnp.cos(angle), jnp.ones_like(angle)])
    values, _ = jax.lax.scan(ascend, circular, moduli, reverse=True)
    # Where the first order is exact to rounding, its derivative by m is the more accurate one.
    near = complement * jnp.cosh(u) ** 2 < jnp.sqrt(jnp.finfo(u.dtype).eps)
    return jnp.where(near | (complement == 0), _near_hyperbolic(u, complement), values)
