"""Units of time, and the words in a column's name."""

import re

from flare.errors import FlareError

DAY = 86_400
# Each unit of time: the seconds in it, and its spellings in lower case.
_UNITS = {
    "ps": (1e-12, "psec picosecond"),
    "ns": (1e-9, "nsec nano nanosec nanosecond"),
    "us": (1e-6, "µs μs usec µsec μsec micro microsec microsecond 微秒 мкс"),
    "ms": (1e-3, "msec milli millisec millisecond 毫秒 мс"),
    "s": (1.0, "sec second sek sekunde sekunden 秒 сек"),
    "min": (60.0, "minute minuten 分 分钟 мин"),
    "h": (3600.0, "hr hour std stunden"),
    "d": (float(DAY), "day tage"),
}
SECONDS = {unit: seconds for unit, (seconds, _) in _UNITS.items()}
_SPELLINGS = {unit: unit for unit in _UNITS} | {
    word + plural: unit for unit, (_, spelled) in _UNITS.items() for word in spelled.split() for plural in ("", "s")
}
_HERTZ = {"hz": 1, "khz": 1e3, "mhz": 1e6, "ghz": 1e9, "sa/s": 1, "ksa/s": 1e3, "msa/s": 1e6, "gsa/s": 1e9}
_HERTZ |= {unit.replace("sa", "s"): size for unit, size in _HERTZ.items()} | {"": 1, "sps": 1, "fps": 1}
RATE = re.compile(
    r"f_?s|sr|s_?rate|fps|(sampl(e|ing)|scan|frame|update|acquisition)[ _]?(rate|freq(uency)?)", re.IGNORECASE
)
INTERVAL = re.compile(r"dt|t_?s|delta[ _]?t|(sampl(e|ing)|scan)[ _]?(time|interval|period)|hresolution", re.IGNORECASE)
_SETTING = re.compile(
    r"(?P<name>[a-z][a-z _]{0,24}?) ?([(\[](?P<before>[^)\]]{1,12})[)\]])? ?[ :=] ?"
    r"(?P<number>\d+\.?\d*(e[-+]?\d{1,2})?|\.\d+) ?(?P<after>[a-zµμ/]{0,12})",
    re.IGNORECASE,
)


def rate_in_setting(line: str) -> float | None:
    """The samples per second that a line such as `Sample rate: 2 kHz` or `dt = 0.01` states, if it does."""
    setting = _SETTING.fullmatch(line)
    if not setting or not (number := float(setting["number"])):
        return None
    unit = setting["before"] or setting["after"]
    if RATE.fullmatch(setting["name"]) and unit.lower() in _HERTZ and unit != "mHz":
        return number * _HERTZ[unit.lower()]
    if INTERVAL.fullmatch(setting["name"]) and (known := time_unit(unit or "s")):
        return 1 / (number * SECONDS[known])
    return None


def time_unit(text: str) -> str | None:
    """The key in `SECONDS` of a unit as people spell it; None if it is no unit of time."""
    return _SPELLINGS.get(text.strip().rstrip(".").lower())


def checked_time_unit(text: str) -> str:
    if unit := time_unit(text):
        return unit
    raise FlareError(f"Unknown unit of time {text!r}. Choose from: {', '.join(SECONDS)}.")


def words(name: str) -> list[str]:
    """The words of a name in lower case: `TimeUS`, `time_us` and `Time us` all give `time` and `us`."""
    return [word.lower() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[^\W\dA-Z_]+", name)]
