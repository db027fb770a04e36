"""What FLARE raises and warns with when the cause lies in the user's input."""

from collections.abc import Iterable
from difflib import get_close_matches


class FlareError(ValueError):
    """A mistake that the user can fix. The command line prints the message alone and exits with status 2."""


class FlareWarning(UserWarning):
    """A result that should be read with care."""


def suggest(name: str, valid: Iterable[str]) -> str:
    """A sentence with the valid name nearest to `name`, or with the valid names when none is near."""
    names = sorted(valid)
    by_case = {candidate.lower(): candidate for candidate in names}
    if nearest := get_close_matches(name.lower(), by_case, n=1):
        return f"Did you mean {by_case[nearest[0]]!r}?"
    return f"Choose from: {', '.join(names[:20])}{', ...' if len(names) > 20 else ''}."
