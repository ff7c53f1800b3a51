"""MJCF that can be read as written. The conventions are those of MuJoCo's XML reference."""

from collections.abc import Iterator, Mapping
from xml.etree.ElementTree import Element

import numpy as np
from scipy.spatial.transform import RigidTransform, Rotation

from jaxrb._io.text import suggestion
from jaxrb.errors import InputError
from jaxrb.files.robots.description import (
    FREE,
    HINGE,
    Description,
    Joint,
    Part,
    mass_properties,
    naming,
)
from jaxrb.files.robots.elements import check_spelling, direction, number, numbers, tag
from jaxrb.inertia import MassProperties
from jaxrb.models.mechanism.parts import UNLIMITED, JointLimits

WORLD = "world"
DYNAMICS = {
    "viscous": "damping",
    "coulomb": "frictionloss",
    "armature": "armature",
    "stiffness": "stiffness",
}
"""The attribute of `<joint>` for each field."""
KINDS = {"hinge": HINGE, "free": FREE, "slide": "slides", "ball": "is a ball joint"}

_ORIENTATIONS = {"quat", "axisangle", "euler", "xyaxes", "zaxis"}
_GENERATORS = ("include", "frame", "replicate", "attach", "composite", "flexcomp")
_JOINT_ATTRIBUTES = (
    *(
        "name",
        "class",
        "type",
        "group",
        "pos",
        "axis",
        "ref",
        "springref",
        "range",
        "limited",
        "margin",
    ),
    *("actuatorfrcrange", "actuatorfrclimited", "actuatorgravcomp", "springdamper", "user"),
)
_ACTUATORS = ("motor", "general", "position", "velocity", "intvelocity", "damper")
_OPTIONAL = {
    "compiler": ("angle", "eulerseq"),
    "option": ("gravity",),
    ".//body": ("pos", "childclass", "inertial", "joint", "freejoint", *_ORIENTATIONS),
    ".//inertial": tuple(_ORIENTATIONS),
}


def _settings(root: Element, name: str) -> Element:
    """Every element of that name, as one."""
    return Element(name, {key: value for item in root.iter(name) for key, value in item.items()})


def needs_compiler(root: Element) -> str | None:
    """What the file uses that changes its bodies in ways that only MuJoCo's compiler knows."""
    for name in _GENERATORS:
        if root.find(f".//{name}") is not None:
            return "includes other files" if name == "include" else f"uses <{name}>"
    compiler = _settings(root, "compiler")
    for name in ("inertiafromgeom", "balanceinertia"):
        if compiler.get(name) == "true":
            return f'sets {name}="true"'
    for name in ("settotalmass", "boundmass", "boundinertia"):
        if number(compiler, name, "0") > 0:
            return f"sets {name}"
    return "uses springdamper" if root.find(".//joint[@springdamper]") is not None else None


def weighs_geoms(root: Element) -> list[Element]:
    """The bodies whose inertia would come from their geoms."""
    if _settings(root, "compiler").get("inertiafromgeom") == "false":
        return []
    return [
        body
        for body in root.iter("body")
        if body.find("inertial") is None and body.find("geom") is not None
    ]


def _radians(compiler: Element) -> float:
    if (unit := compiler.get("angle", "degree")) not in ("degree", "radian"):
        raise InputError(f'<compiler angle="{unit}"> must be "degree" or "radian".')
    return 1 if unit == "radian" else np.pi / 180


def _turn(element: Element, compiler: Element) -> Rotation:
    """An element's frame, in whichever of MJCF's five ways it is given."""
    what = f"The orientation of <{element.tag}>"
    if len(forms := _ORIENTATIONS & set(element.attrib)) > 1:
        raise InputError(f"<{element.tag}> has {' and '.join(sorted(forms))}. Keep one of them.")
    if "axisangle" in forms:
        given = numbers(element, "axisangle", 4)
        return Rotation.from_rotvec(direction(given[:3], what) * given[3] * _radians(compiler))
    if "euler" in forms:
        turn, letters = Rotation.identity(), compiler.get("eulerseq", "xyz")
        if len(letters) != 3 or set(letters) - set("xyzXYZ"):
            raise InputError(f'eulerseq="{letters}" must be three of the letters xyzXYZ.')
        for letter, angle in zip(letters, numbers(element, "euler", 3), strict=True):
            step = Rotation.from_euler(letter, angle * _radians(compiler))
            # A lower-case axis turns with the body.
            turn = turn * step if letter.islower() else step * turn
        return turn
    if "xyaxes" in forms:
        x, y = numbers(element, "xyaxes", 6).reshape(2, 3)
        x, z = direction(x, what), direction(np.cross(x, y), what)
        return Rotation.from_matrix(np.stack([x, np.cross(z, x), z], axis=1))
    if "zaxis" in forms:
        z = direction(numbers(element, "zaxis", 3), what)
        normal = np.cross([0, 0, 1], z)
        sine = np.linalg.norm(normal)
        axis = normal / sine if sine > 1e-10 else np.array([1.0, 0, 0])
        return Rotation.from_rotvec(axis * np.arctan2(sine, z[2]))
    return Rotation.from_quat(
        direction(numbers(element, "quat", 4, "1 0 0 0"), what), scalar_first=True
    )


def read_inertial(inertial: Element, compiler: Element) -> MassProperties:
    """An `<inertial>`, in its body's frame."""
    if "fullinertia" not in inertial.attrib:
        entries = np.pad(numbers(inertial, "diaginertia", 3), (0, 3))
    elif others := {*_ORIENTATIONS, "diaginertia"} & set(inertial.attrib):
        raise InputError(f"<inertial> has fullinertia and {min(others)}. Keep one of them.")
    else:
        entries = numbers(inertial, "fullinertia", 6)
    mass, com = number(inertial, "mass"), numbers(inertial, "pos", 3)
    return mass_properties(mass, com, entries, _turn(inertial, compiler))


class _Defaults:
    """The `<default>` classes. Each starts from the one that encloses it."""

    def __init__(self, root: Element) -> None:
        self._classes: dict[str, dict[str, dict[str, str]]] = {"main": {}}
        for top in root.findall("default"):
            self._add(top, self._classes["main"], "main")

    def _add(self, element: Element, inherited: Mapping[str, dict[str, str]], name: str) -> None:
        own = self._classes[name] = dict(inherited)
        for item in element:
            kind = "actuator" if tag(item) in _ACTUATORS else tag(item)
            own[kind] = own.get(kind, {}) | item.attrib
        for nested in element.findall("default"):
            self._add(nested, own, nested.get("class", ""))

    def filled(self, element: Element, kind: str, inherited: str = "main") -> Element:
        """`element`, with the attributes of its class."""
        if (name := element.get("class", inherited)) not in self._classes:
            raise InputError(f'There is no <default class="{name}">.')
        return Element(element.tag, self._classes[name].get(kind, {}) | element.attrib)


def _range(element: Element, name: str, flag: str, scale: float = 1) -> tuple[float, float]:
    """A range that holds: its flag is "true", or is left to follow from the range being given."""
    low, high = numbers(element, name, 2, "0 0").tolist()
    if element.get(flag) == "false" or low == high == 0:
        return UNLIMITED
    return (low * scale, high * scale) if scale > 0 else (high * scale, low * scale)


def torque_range(
    own: tuple[float, float], motors: list[tuple[float, float]]
) -> tuple[float, float]:
    """What a joint's `motors` can give together, within its `own` range."""
    low, high = np.sum(motors, axis=0) if motors else UNLIMITED
    return max(float(own[0]), float(low)), min(float(own[1]), float(high))


def _motors(root: Element, defaults: _Defaults, joint: str) -> list[tuple[float, float]]:
    ranges = []
    for element in root.findall("actuator/*"):
        if tag(element) and element.get("joint") == joint:
            motor = defaults.filled(element, "actuator")
            gear = numbers(motor, "gear", len(motor.get("gear", "1").split()) or 1, "1").item(0)
            force = _range(motor, "forcerange", "forcelimited", gear)
            # Only a plain motor's control is its force.
            control = [_range(motor, "ctrlrange", "ctrllimited", gear)] * (motor.tag == "motor")
            ranges.append(torque_range(force, control))
    return ranges


def _joint(
    root: Element, defaults: _Defaults, element: Element, inherited: str, order: int
) -> Joint:
    name = element.get("name") or f"joint{order + 1}"
    if element.tag == "freejoint":
        return Joint(name, FREE, order, np.zeros(3))
    with naming(f'joint "{name}"'):
        full, radians = (
            defaults.filled(element, "joint", inherited),
            _radians(_settings(root, "compiler")),
        )
        for key in set(full.attrib) - {*_JOINT_ATTRIBUTES, *DYNAMICS.values()}:
            if hint := suggestion(key, [*_JOINT_ATTRIBUTES, *DYNAMICS.values()]):
                raise InputError(f"<joint> has no attribute {key}.{hint}")
        if (kind := full.get("type", "hinge")) not in KINDS:
            raise InputError(f'type="{kind}" is no type of joint. Use one of {", ".join(KINDS)}.')
        parameters = {field: number(full, key, "0") for field, key in DYNAMICS.items()}
        torque = torque_range(
            _range(full, "actuatorfrcrange", "actuatorfrclimited"), _motors(root, defaults, name)
        )
        return Joint(
            name,
            KINDS[kind],
            order,
            direction(numbers(full, "axis", 3, "0 0 1"), "axis"),
            numbers(full, "pos", 3, "0 0 0"),
            number(full, "ref", "0") * radians,
            parameters | {"rest_angle": number(full, "springref", "0") * radians},
            JointLimits(_range(full, "range", "limited", radians), UNLIMITED, torque),
            element,
        )


def _bodies(owner: Element, inherited: str) -> Iterator[tuple[Element, Element, str]]:
    """Each body in the file's order, with its parent and its class of defaults."""
    for body in owner.findall("body"):
        own = body.get("childclass", inherited)
        yield body, owner, own
        yield from _bodies(body, own)


def obstacles(root: Element) -> tuple[str, ...]:
    """What acts on the bodies in MuJoCo, and has no place in a mechanism."""
    found = [
        f'The equality constraint <{item.tag} name="{item.get("name", "")}"> closes a loop.'
        for item in root.findall("equality/*")
        if tag(item) and item.get("active") != "false"
    ]
    tendons = [*root.findall("tendon/*"), *root.findall(".//default/tendon")]
    if any(item.get(key, "0").strip("0. ") for item in tendons for key in DYNAMICS.values()):
        found.append("A <tendon> couples joints by a spring, a damper or friction.")
    motors = [item for kind in _ACTUATORS for item in root.iter(kind)]
    if any(item.get(key, "0").strip("0. ") for item in motors for key in ("armature", "damping")):
        found.append(
            "An actuator has an armature or damping. Put them on its <joint>, times gear²."
        )
    if any(
        len(x.get(key, "").split()) > 1 for x in root.iter("joint") for key in DYNAMICS.values()
    ):
        found.append("A <joint> has a polynomial stiffness or damping. Give one number.")
    if any(
        _settings(root, "flag").get(key) == "disable" for key in ("spring", "damper", "passive")
    ):
        found.append("<flag> turns springs or dampers off. Set them to zero on the joints instead.")
    if any(number(body, "gravcomp", "0") for body in root.iter("body")):
        found.append("A body uses gravcomp, which is a controller. Remove it.")
    if any(number(_settings(root, "option"), key, "0") for key in ("density", "viscosity")):
        found.append("<option> puts the bodies in a fluid. Remove its density and viscosity.")
    return tuple(found)


def describe(root: Element, why_not_weighed: str = "") -> Description:
    """The bodies and joints of a `<mujoco>`. One with only geoms is faulty, for this reason."""
    check_spelling(root, _OPTIONAL)
    compiler, defaults = _settings(root, "compiler"), _Defaults(root)
    tops = root.findall("worldbody") or [root]
    joints = [x for top in tops for x in top.iter() if x.tag in ("joint", "freejoint")]
    parts, names, from_geoms = [Part(WORLD, None)], {}, weighs_geoms(root)
    for body, owner, inherited in (found for top in tops for found in _bodies(top, "main")):
        name = names[body] = body.get("name") or f"#{len(parts)}"
        parts.append(part := Part(name, None, names.get(owner, WORLD), element=body))
        with naming(f'body "{name}"'):
            position = numbers(body, "pos", 3, "0 0 0")
            part.pose = RigidTransform.from_components(position, _turn(body, compiler))
        part.joints = [
            _joint(root, defaults, x, inherited, joints.index(x)) for x in body if x in joints
        ]
        try:
            if (inertial := body.find("inertial")) is not None:
                part.inertial = read_inertial(inertial, compiler)
            elif body in from_geoms:
                raise InputError(f"{why_not_weighed} Or give the body an <inertial>.")
        except InputError as error:
            part.inertial = error
    gravity = numbers(_settings(root, "option"), "gravity", 3, "0 0 -9.81")
    weightless = _settings(root, "flag").get("gravity") == "disable"
    return Description(parts, gravity * (not weightless), obstacles(root))
