"""Response distributions."""

from bayes_sofr.errors import unknown
from bayes_sofr.families.base import Family
from bayes_sofr.families.symmetric import Normal, StudentT

__all__ = ["get", "names"]

_FAMILIES: tuple[Family, ...] = (Normal(), StudentT())


def names() -> list[str]:
    """The names of the built-in families."""
    return [family.name for family in _FAMILIES]


def get(name: str | Family) -> Family:
    """A family by its name, gamlss code or other common spelling."""
    if isinstance(name, Family):
        return name
    for family in _FAMILIES:
        if _squash(name) in map(_squash, (family.name, *family.aliases)):
            return family
    raise unknown("family", name, names())


def _squash(name: str) -> str:
    return "".join(filter(str.isalnum, str(name).lower()))
