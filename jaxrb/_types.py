"""Shape annotations shared by the whole package. Leading axes are batch axes, and broadcast."""

from collections.abc import Callable

from jaxtyping import Array, Float

Scalar = Float[Array, "..."]
Vector = Float[Array, "... 3"]
Quaternion = Float[Array, "... 4"]
Matrix = Float[Array, "... 3 3"]
Tensor = Float[Array, "... 3 3"]

Progress = Callable[[str, float], None]
"""Called on the host as `progress(stage, fraction_done)` during long work."""
