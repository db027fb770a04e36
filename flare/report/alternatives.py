"""The other equations that a run keeps, along its curve of error against size."""

from pathlib import Path

ALTERNATIVES = "alternatives"


def alternative_path(run: Path, terms: int) -> Path:
    """The folder of the model with that many terms, which `flare.load` and every command open."""
    return run / ALTERNATIVES / f"{terms}-terms"


def alternative_sizes(run: Path) -> list[int]:
    """The numbers of terms of the alternatives in a run, in rising order."""
    counts = (path.name.removesuffix("-terms") for path in (run / ALTERNATIVES).glob("*-terms"))
    return sorted(int(count) for count in counts if count.isdecimal())
