"""The XML of robot files: opening them, and reading numbers from their elements."""

import difflib
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from jaxtyping import ArrayLike

from jaxrb._io.text import read_text
from jaxrb.errors import InputError

_SIZE_LIMIT = 64 * 2**20
_XACRO = "Expand the file with xacro first."


def tag(element: Element) -> str:
    """The tag without its namespace. A comment has none."""
    return element.tag.rpartition("}")[2] if isinstance(element.tag, str) else ""


def parse(path: Path) -> Element:
    """The root of a URDF or MJCF file, or of a piece of one. Comments are kept."""
    text = read_text(path, _SIZE_LIMIT).lstrip()
    if "<!ENTITY" in text:
        raise InputError(
            f"{path} declares XML entities, which are not read. Write their values out."
        )
    parser = ElementTree.XMLParser(target=ElementTree.TreeBuilder(insert_comments=True))
    try:
        root = ElementTree.fromstring(text, parser)
    except ElementTree.ParseError as error:
        raise InputError(f"{path} is not well-formed XML: {error}.") from None
    default_namespace = root.tag.removesuffix(tag(root))
    for element in root.iter():
        if tag(element):
            element.tag = element.tag.removeprefix(default_namespace)
    if root.tag not in ("robot", "link", "mujoco", "mujocoinclude", "body", "inertial"):
        raise InputError(f"{path} starts with <{root.tag}>. Give a URDF or an MJCF file.")
    if root.tag in ("robot", "link") and any(
        tag(element) in ("include", "macro") or "xacro}" in str(element.tag) for element in root
    ):
        raise InputError(f"{path} includes other files or uses macros. {_XACRO}")
    return root


def _meant(name: str, known: Collection[str]) -> str | None:
    """The one of `known` of which `name` is a slip: a letter off, in capitals, or shuffled."""
    shuffled = [other for other in known if sorted(other) == sorted(name.lower())]
    near = shuffled or difflib.get_close_matches(name.lower(), known, n=1, cutoff=0.8)
    return near[0] if near and name not in known else None


def check_spelling(root: Element, optional: Mapping[str, Collection[str]]) -> None:
    """Refuse a slip for an `optional` attribute or child, whose default would be taken unseen.

    `optional` lists them by their owner's path. Other names pass, since files carry extensions.
    """
    for path, known in optional.items():
        for element in root.iterfind(path):
            present = [*element.attrib, *filter(None, map(tag, element))]
            for name in present:
                if (meant := _meant(name, known)) and meant not in present:
                    label = f' name="{element.get("name")}"' if element.get("name") else ""
                    raise InputError(
                        f'<{element.tag}{label}> has "{name}", which means nothing there. '
                        f'Did you mean "{meant}"?'
                    )


def attribute(element: Element, name: str, default: str | None = None) -> str:
    """An attribute, which is required unless it has a `default`."""
    if (text := element.get(name, default)) is None:
        raise InputError(f"<{element.tag}> needs the attribute {name}.")
    return text


def numbers(element: Element, name: str, count: int, default: str | None = None) -> np.ndarray:
    """The `count` finite numbers of an attribute."""
    text = attribute(element, name, default)
    try:
        values = np.array(text.split(), dtype=float)
    except ValueError:
        values = np.zeros(0)
    if values.size != count or not np.isfinite(values).all():
        remedy = f" {_XACRO}" if "$" in text else ""
        raise InputError(f'{name}="{text}" must be {count} finite number(s).{remedy}')
    return values


def number(element: Element, name: str, default: str | None = None) -> float:
    """The one finite number of an attribute."""
    return float(numbers(element, name, 1, default)[0])


def direction(vector: np.ndarray, what: str) -> np.ndarray:
    """`vector` at length 1."""
    if not (length := np.linalg.norm(vector)):
        raise InputError(f"{what} holds a zero vector. Give a direction.")
    return vector / length


def child(element: Element, name: str, *, optional: bool = False) -> Element:
    """The first child of that name. An optional one that is absent is empty."""
    found = element.find(name)
    if found is None and not optional:
        raise InputError(f"<{element.tag}> needs the element <{name}>.")
    return Element(name) if found is None else found


def words(values: ArrayLike | Sequence[float]) -> str:
    """Numbers as an attribute, with every digit."""
    return " ".join(repr(float(value) + 0.0) for value in np.ravel(values))
