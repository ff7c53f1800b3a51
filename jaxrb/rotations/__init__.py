"""Attitudes, and conversions between their descriptions.

A DCM is passive: `dcm_BN @ v_N = v_B`. A quaternion is Hamilton's, scalar first, and turns body
components into inertial ones. Euler sequences are intrinsic and written with digits. To convert
between two descriptions that have no function of their own, go by way of the quaternion.
"""

from jaxrb.rotations.euler import (
    SEQUENCES,
    compose,
    dcm_from_euler,
    elementary_dcm,
    euler_from_dcm,
    euler_from_quaternion,
    gimbal_lock_margin,
    quaternion_from_euler,
)
from jaxrb.rotations.quaternions import (
    angle_between,
    conjugate,
    dcm_from_quaternion,
    mrp_from_quaternion,
    multiply,
    quaternion_from_axis_angle,
    quaternion_from_dcm,
    quaternion_from_mrp,
    quaternion_from_rotvec,
    quaternion_from_scipy,
    quaternion_from_xyzw,
    rotvec_from_quaternion,
    scipy_from_quaternion,
    to_body,
    to_inertial,
    xyzw_from_quaternion,
)

__all__ = [
    "SEQUENCES",
    "angle_between",
    "compose",
    "conjugate",
    "dcm_from_euler",
    "dcm_from_quaternion",
    "elementary_dcm",
    "euler_from_dcm",
    "euler_from_quaternion",
    "gimbal_lock_margin",
    "mrp_from_quaternion",
    "multiply",
    "quaternion_from_axis_angle",
    "quaternion_from_dcm",
    "quaternion_from_euler",
    "quaternion_from_mrp",
    "quaternion_from_rotvec",
    "quaternion_from_scipy",
    "quaternion_from_xyzw",
    "rotvec_from_quaternion",
    "scipy_from_quaternion",
    "to_body",
    "to_inertial",
    "xyzw_from_quaternion",
]
