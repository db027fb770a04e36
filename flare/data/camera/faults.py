"""What the user is told about a clip."""

from typing import NamedTuple


class Fault(NamedTuple):
    """Something that was found in the frames, with the fields of a verdict's finding."""

    code: str
    reason: str
    advice: str = ""
    grade: str = "good"
