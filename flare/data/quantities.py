"""The units of channels: which are the same, and which can be converted without doubt."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from flare.errors import FlareError

_PREFIXES = {"p": 1e-12, "n": 1e-9, "u": 1e-6, "μ": 1e-6, "m": 1e-3, "c": 1e-2, "d": 0.1, "h": 100.0}
_PREFIXES |= {"da": 10.0, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9}
_PREFIXES |= {"nano": 1e-9, "micro": 1e-6, "milli": 1e-3, "centi": 1e-2, "kilo": 1e3, "mega": 1e6}
# Symbols that take a prefix, each as a multiple of others. One that is its own definition is a base.
_SYMBOLS = {
    **{base: (1.0, base) for base in ("m", "s", "g", "A", "K", "rad", "mol", "ε")},
    "N": (1.0, "kg m/s2"),
    "Nm": (1.0, "N m"),
    "Pa": (1.0, "N/m2"),
    "bar": (1e5, "Pa"),
    "J": (1.0, "N m"),
    "W": (1.0, "J/s"),
    "Wh": (3600.0, "J"),
    "V": (1.0, "W/A"),
    "Ω": (1.0, "V/A"),
    "Hz": (1.0, "1/s"),
    "l": (1e-3, "m3"),
    "L": (1e-3, "m3"),
    "strain": (1.0, "ε"),
}
# Words, which may be in any letter case and in the plural.
_WORDS = {
    word: definition
    for words, definition in {
        "meter metre": (1.0, "m"),
        "micron": (1.0, "um"),
        "in inch inches": (0.0254, "m"),
        "ft foot feet": (0.3048, "m"),
        "sec second": (1.0, "s"),
        "min minute": (60.0, "s"),
        "h hr hour": (3600.0, "s"),
        "gram": (1.0, "g"),
        "newton": (1.0, "N"),
        "lbf": (4.4482216152605, "N"),
        "pascal": (1.0, "Pa"),
        "bar": (1e5, "Pa"),
        "psi": (6894.757293168, "Pa"),
        "volt": (1.0, "V"),
        "amp ampere": (1.0, "A"),
        "ohm": (1.0, "Ω"),
        "watt": (1.0, "W"),
        "hertz hz": (1.0, "Hz"),
        "liter litre": (1.0, "l"),
        "rad radian": (1.0, "rad"),
        "° deg degree": (math.pi / 180, "rad"),
        "rpm": (math.tau / 60, "rad/s"),
        "kph": (1.0, "km/h"),
        "mph": (0.44704, "m/s"),
        "% percent": (1.0, "%"),
    }.items()
    for word in words.split()
}
# The kelvins in a degree, and those at zero degrees.
_TEMPERATURES = {
    r"K|(?i:kelvin)": (1.0, 0.0),
    r"(?i:(°|deg(ree)?s?)?[ _]?c(elsius)?)": (1.0, 273.15),
    r"(?i:(°|deg(ree)?s?)?[ _]?f(ahrenheit)?)": (5 / 9, 459.67 * 5 / 9),
}
_GRAVITY = 9.80665
_UNSTATED = ("", "-", "--", "1", "?", "none", "n/a", "na", "nan")
_MILLI_OR_MEGA = re.compile(r"m(?!m|s|in|et|ol)[^\W\d]", re.IGNORECASE)
_FACTOR = re.compile(r"(?P<symbol>[^\d^+-]+)\^?(?P<power>[-+]?\d)?")


class Conversion(NamedTuple):
    """A value in the wanted unit is `scale * value + offset`."""

    scale: float = 1.0
    offset: float = 0.0


class _Unit(NamedTuple):
    size: float
    powers: Counter[str]


def stated(unit: str) -> str:
    """The unit, or an empty text for what only says that there is none."""
    return "" if unit.strip().lower() in _UNSTATED else unit.strip()


def conversion(given: str, wanted: str, what: str, owner: str) -> Conversion:
    """From the unit `given` of the channel `what` to the unit that `owner` has. Either may be unstated."""
    found = _between(_normal(given), _normal(wanted)) if stated(given) and stated(wanted) else Conversion()
    if found is None:
        raise FlareError(
            f"{what} is in {given!r}, but {owner} has it in {wanted!r}, and FLARE cannot convert one to the other. "
            f"Convert the values to {wanted!r}; or, if both mean the same, write the unit that way."
        )
    return found


def converted(values: np.ndarray, conversions: Sequence[Conversion]) -> np.ndarray:
    """`values` (..., channels) after the conversion of each channel. They are not copied if none is needed."""
    if all(one == Conversion() for one in conversions):
        return values
    scale, offset = np.array(conversions).T
    return values * scale + offset


def _normal(unit: str) -> str:
    return unicodedata.normalize("NFKC", unit.replace("º", "°")).replace("\u2212", "-").replace("**", "^").strip()


def _between(given: str, wanted: str) -> Conversion | None:
    if given == wanted:
        return Conversion()
    if (first := _temperature(given)) and (second := _temperature(wanted)):
        return Conversion(first[0] / second[0], (first[1] - second[1]) / second[0])
    for one in _meanings(given):
        for other in _meanings(wanted):
            if one.powers == other.powers:
                return Conversion(float(f"{one.size / other.size:.14g}"))
    in_doubt = given[0] != wanted[0] and _MILLI_OR_MEGA.match(given)
    return Conversion() if given.lower() == wanted.lower() and not in_doubt else None


def _temperature(unit: str) -> tuple[float, float] | None:
    return next((scale for pattern, scale in _TEMPERATURES.items() if re.fullmatch(pattern, unit)), None)


def _meanings(unit: str) -> list[_Unit]:
    """A lone g is a gram or the acceleration of gravity, and the other unit decides."""
    meanings = [_parsed(unit)]
    if unit in ("g", "G", "mg"):
        meanings.append(_Unit(_GRAVITY * (1e-3 if unit == "mg" else 1.0), _parsed("m/s2").powers))
    return meanings


def _parsed(unit: str) -> _Unit:
    """A product of powers, in which all that follows a slash divides."""
    size = 1.0
    powers: Counter[str] = Counter()
    for place, side in enumerate(unit.split("/")):
        for text in re.findall(r"[^\s*·⋅.()]+", side):
            if text == "1":
                continue
            match = _FACTOR.fullmatch(text)
            factor = _symbol(match["symbol"] if match else text)
            power = int(match["power"] or 1) if match else 1
            power = -power if place else power
            size *= factor.size**power
            powers.update({base: power * own for base, own in factor.powers.items()})
    return _Unit(size, powers)


def _symbol(text: str) -> _Unit:
    """A symbol or a word, perhaps with a prefix. One that is not known is a base of its own."""
    for prefix, multiple in (("", 1.0), *_PREFIXES.items()):
        if not (text.lower() if len(prefix) > 2 else text).startswith(prefix):
            continue
        rest = text[len(prefix) :]
        word = rest.lower() if len(rest) > 1 else rest
        word = word if word in _WORDS or len(word) < 4 else word.removesuffix("s")
        if definition := _SYMBOLS.get(rest) or _WORDS.get(word):
            size, others = definition
            inner = _Unit(1.0, Counter([rest])) if others == rest else _parsed(others)
            return _Unit(multiple * size * inner.size, inner.powers)
    return _Unit(1.0, Counter([text.lower().removesuffix("s") if len(text) > 4 else text]))
