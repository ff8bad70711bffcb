"""Units as people write them, converted to SI and radians.

pint knows the names. Expressions are parsed here, so that nothing is evaluated and the cost is
bounded, and an angle counts as a dimension, so that degrees never pass for a plain number.
"""

import functools
import itertools
import math
import re
import unicodedata
from collections import Counter
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxrecon.io._errors import InputError, quoted

MAX_LENGTH = 80
MAX_NAMES = 8
MAX_EXPONENT = 12

_NO_UNIT = {"", "1", "-", "--", "n/a", "na", "none", "unitless", "dimensionless"}
# Other meanings of a name, in any letter case. The expected dimension chooses among them.
_MEANINGS = {
    "g": ["standard_gravity"],
    "gs": ["standard_gravity"],
    "mg": ["millistandard_gravity"],
    "ug": ["microstandard_gravity"],
    "μg": ["microstandard_gravity"],
    "k": ["kelvin"],
    "degk": ["kelvin"],
    "c": ["degC"],
    "degc": ["degC"],
    "f": ["degF"],
    "degf": ["degF"],
    "degr": ["degR"],
    "n": ["newton"],
    "j": ["joule"],
    "hz": ["hertz"],
    "pa": ["pascal"],
    "hpa": ["hectopascal"],
    "kpa": ["kilopascal"],
    "mb": ["millibar"],
    "lb": ["force_pound"],
    "lbm": ["pound"],
    "psia": ["psi"],
    "kts": ["knot"],
    "amu": ["gram_per_mole"],
    "da": ["gram_per_mole"],
    "celcius": ["degC"],  # as archives spell it
    "centigrade": ["degC"],
    "pounds": ["force_pound"],
    "pound": ["force_pound"],
}
_PLAIN_NUMBERS = {"count", "counts", "dn", "magnitude", "magnitudes", "mag", "fraction", "ratio"}
_WORDS = [
    (re.compile(pattern, re.IGNORECASE), spelling)
    for pattern, spelling in (
        (r"\bdeg(?:rees?)?[ _]?(?:north|east|true|[NET])$", "degree"),  # CF's latitude and so on
        (r"(?:°|\bdeg(?:rees?)?)[ _]?([CFKR])\b", r"deg\1"),
        (r"(?:°|\bdeg(?:rees?)?)[ _]?(kelvin|cel[sc]ius|centigrade|fahrenheit|rankine)", r"\1"),
        (r"_(per|squared|cubed)(?![a-z])_?", r" \1 "),
        (r"\b(square|cubic)_", r"\1 "),
        (r"\bper cent\b", "percent"),
        (r"\bparts? per million\b", "ppm"),
        (r"\b(nautical|standard) (mile|gravity)", r"\1_\2"),
        (r"\barc[ -]?(sec|min)", r"arc\1"),
        (r"\b(kilo|centi|milli|micro|nano)[ -](?=[a-z]{3})", r"\1"),
        (r"\bseconds of (?:the )?day$", "second"),
        (r"(?:√|\b(?:square )?root )\s*(\w+)", r"sqrt(\1)"),
        (r"√", "sqrt"),
        (r"\b(?:square|sq) +(\w+)", r"\1^2"),
        (r"\bcubic +(\w+)", r"\1^3"),
        (r" +squared\b", "^2"),
        (r" +cubed\b", "^3"),
        (r"\bper\b", "/"),
    )
]
# CF writes a power of ten before a unit, or alone; PDS has fractions such as second/256.
_FACTOR = re.compile(r"(1(?:\.0*)?e[-+]?\d\d?|0\.0{0,20}1)(?:[ *]+|$)", re.ASCII | re.IGNORECASE)
_DIVISOR = re.compile(r"(?<=[a-z])/([1-9]\d{1,8})$", re.ASCII | re.IGNORECASE)
_TOKEN = re.compile(
    r"\s*(?:(?P<name>[^\W\d]+|%|°)(?P<attached>[-+]?\d+)?"
    r"|(?:\^|\*\*)\s*(?P<power>[-+]?\d+(?:\.\d+)?|[({][-+]?\d+(?:\.\d+)?(?:/[1-9])?[)}])"
    r"|(?P<symbol>[*/().·⋅-]|1(?!\d)))"
)
Powers = list[tuple[str, float]]


class Conversion(NamedTuple):
    """SI = value * scale + offset."""

    scale: float
    offset: float = 0.0


class _Meaning(NamedTuple):
    conversion: Conversion
    dimension: dict[str, float]


def is_blank(unit: str) -> bool:
    return unit.strip().casefold() in _NO_UNIT


@functools.lru_cache(maxsize=1024)
def conversion(unit: str, like: str) -> Conversion:
    """How to take `unit` to SI, given that it measures the same thing as `like`."""
    if is_blank(unit) and is_blank(like):
        return Conversion(1.0)
    expected = _readings(like)[0].dimension
    for reading in _readings(unit):
        if reading.dimension == expected:
            return reading.conversion
    target = "a plain number" if is_blank(like) else like
    raise InputError(f"the unit {quoted(unit)} cannot be converted to {target}")


def measures(unit: str, like: str) -> bool:
    """Whether `unit` is known, and measures what `like` does."""
    try:
        conversion(unit, like)
    except InputError:
        return False
    return True


def from_si(values: ArrayLike, unit: str) -> NDArray[np.float64]:
    scale, offset = conversion(unit, unit)
    return (np.asarray(values, dtype=float) - offset) / scale


def column_name(name: str, unit: str) -> str:
    """`density` in `kg/m^3` is `density_kg_m3`."""
    suffix = unit.lower().replace("^", "").replace("%", "percent").replace("1/", "per/")
    return "_".join([name, *re.findall(r"\w+", suffix)])


def unit_of_suffix(suffix: str, like: str) -> str | None:
    """The unit that ends a name such as `density_kg_m3`, if it measures what `like` does."""
    if is_blank(like):
        return "%" if suffix == "percent" else None
    if not suffix[:1].isalpha() or (len(suffix) == 1 and suffix not in "mskg"):
        return None  # `temperature_c` may as well be the third sensor
    unit = re.sub(r"^per_", "1_", suffix).replace("_per_", "_").replace("_", "/")
    return unit if measures(unit, like) else None


def _readings(unit: str) -> list[_Meaning]:
    """All that an expression can mean, the most literal first."""
    factor, unit = _numeric_factor(unit)
    powers = _parse(unit)
    options = [_meanings(name) for name, _ in powers]
    if unknown := [name for (name, _), found in zip(powers, options, strict=True) if not found]:
        raise InputError(f"{quoted(unknown[0])} is not a known unit")
    readings = []
    for choice in itertools.islice(itertools.product(*options), 256):
        logarithm, dimension = 0.0, Counter[str]()
        for meaning, (_, power) in zip(choice, powers, strict=True):
            logarithm += abs(power * math.log10(meaning.conversion.scale))
            dimension.update({base: power * n for base, n in meaning.dimension.items()})  # type: ignore[misc]
        if logarithm > 200:
            continue
        scale = math.prod(m.conversion.scale**p for m, (_, p) in zip(choice, powers, strict=True))
        alone = len(powers) == 1 and powers[0][1] == 1
        readings.append(
            _Meaning(
                Conversion(factor * float(scale), choice[0].conversion.offset if alone else 0.0),
                {base: round(n, 6) for base, n in dimension.items() if round(n, 6)},
            )
        )
    return readings


def _numeric_factor(unit: str) -> tuple[float, str]:
    unit = unit.strip()
    if match := _FACTOR.match(unit):
        return float(match[1]), unit[match.end() :]
    if match := _DIVISOR.search(unit):
        return 1 / int(match[1]), unit[: match.start()]
    return 1.0, unit


@functools.cache
def _registry() -> Any:
    import pint  # half a second, which a run with no units need not pay

    registry: Any = pint.UnitRegistry()
    registry.define("gram_per_mole = gram / mole")
    registry.define("psf = force_pound / foot ** 2")
    return registry


@functools.lru_cache(maxsize=1024)
def _meanings(name: str) -> list[_Meaning]:
    if name.casefold() in _PLAIN_NUMBERS:
        return [_Meaning(Conversion(1.0), {})]
    spellings = [{"%": "percent", "°": "degree", "NM": "nautical_mile"}.get(name, name)]
    if name.isupper() and name != "NM" and len(name) > 1:  # as in PDS labels: "MM", "KM"
        spellings.insert(0, name.lower())
    spellings += [*_MEANINGS.get(name.casefold(), []), name.lower()]
    registry, found = _registry(), []
    for spelling in dict.fromkeys(spellings):
        try:
            unit = registry.Unit(registry.get_name(spelling))
            zero, one, two = (registry.Quantity(x, unit).to_base_units() for x in (0.0, 1.0, 2.0))
        except (AttributeError, ValueError, TypeError, KeyError):
            continue
        scale = one.magnitude - zero.magnitude
        if scale > 0 and math.isclose(two.magnitude - one.magnitude, scale):  # not decibels
            found.append(_Meaning(Conversion(scale, zero.magnitude), dict(one.unit_items())))
    return found


def _parse(unit: str) -> Powers:
    """Names and their exponents. A space binds tighter than a slash: `J/kg K` is J/(kg K)."""
    if len(unit) > MAX_LENGTH:
        raise InputError(f"the unit {quoted(unit)} is longer than {MAX_LENGTH} characters")
    if is_blank(unit):
        return []
    text = unicodedata.normalize("NFKC", unit.replace("º", "°")).replace("\u2212", "-").strip()
    for words, spelling in _WORDS:
        text = words.sub(spelling, text).strip()
    tokens, position = [], 0
    while position < len(text) and (match := _TOKEN.match(text, position)):
        tokens.append(match)
        position = match.end()
    tokens.reverse()
    powers = _product(tokens) if position == len(text) else None
    if not powers or tokens:
        raise InputError(f"the unit {quoted(unit)} is not understood; write it like m/s^2")
    if len(powers) > MAX_NAMES or any(abs(power) > MAX_EXPONENT for _, power in powers):
        raise InputError(
            f"the unit {quoted(unit)} has over {MAX_NAMES} names or a power over {MAX_EXPONENT}"
        )
    return powers


def _product(tokens: list[re.Match[str]]) -> Powers | None:
    """Consume tokens up to a closing bracket. None means bad syntax."""
    powers: Powers = []
    sign, complete = 1.0, False
    while tokens and tokens[-1]["symbol"] != ")":
        token = tokens.pop()
        name, symbol, power = token["name"], token["symbol"], float(token["attached"] or 1)
        if name and name.casefold() == "sqrt" and tokens and tokens[-1]["symbol"] == "(":
            name, symbol, power = None, tokens.pop()["symbol"], 0.5
        if name:
            factor: Powers | None = [(name, 1.0)]
        elif symbol == "1":
            factor = []
        elif symbol == "(":
            factor = _product(tokens)
            if not tokens:
                return None
            tokens.pop()
        elif symbol == "/" or (symbol and complete):
            sign, complete = {"/": -1.0, "*": 1.0}.get(symbol, sign), False
            continue
        else:
            return None
        if factor is None:
            return None
        if tokens and tokens[-1]["power"]:
            above, _, below = tokens.pop()["power"].strip("(){}").partition("/")
            power *= float(above) / float(below or 1)
        powers += [(base, n * power * sign) for base, n in factor]
        complete = True
    return powers if complete else None
