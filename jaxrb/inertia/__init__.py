"""Inertia tensors: building them, moving them and taking them apart.

A tensor is 3×3, in kg m², and its products carry the minus sign: `I_xy = −∫xy dm`. It is always
about some point and in some frame, and each function says which.
"""

from jaxrb.inertia.parts import MassProperties, mesh, point_masses
from jaxrb.inertia.principal_axes import Principal, Shape, classify, principal
from jaxrb.inertia.solids import box, cone, cylinder, disc, ellipsoid, rod, shell, sphere, tube
from jaxrb.inertia.tensor import (
    from_cad,
    from_log_cholesky,
    from_moments,
    from_second_moment,
    inverse,
    moment_about,
    product_about,
    radius_of_gyration,
    rate,
    reexpress,
    second_moment,
    shift_from_com,
    shift_to_com,
    to_log_cholesky,
)
from jaxrb.inertia.validity import check, is_physical

__all__ = [
    "MassProperties",
    "Principal",
    "Shape",
    "box",
    "check",
    "classify",
    "cone",
    "cylinder",
    "disc",
    "ellipsoid",
    "from_cad",
    "from_log_cholesky",
    "from_moments",
    "from_second_moment",
    "inverse",
    "is_physical",
    "mesh",
    "moment_about",
    "point_masses",
    "principal",
    "product_about",
    "radius_of_gyration",
    "rate",
    "reexpress",
    "rod",
    "second_moment",
    "shell",
    "shift_from_com",
    "shift_to_com",
    "sphere",
    "to_log_cholesky",
    "tube",
]
