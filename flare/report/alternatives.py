"""The other equations that a run keeps, along its curve of error against size."""

from pathlib import Path

from flare.model.storage import load
from flare.model.symbolic import Equations

ALTERNATIVES = "alternatives"


def alternative_path(run: Path, terms: int) -> Path:
    """The folder of the model with that many terms, which `flare.load` and every command open."""
    return run / ALTERNATIVES / f"{terms}-terms"


def alternative_sizes(run: Path) -> list[int]:
    """The numbers of terms of the alternatives in a run, in rising order."""
    counts = (path.name.removesuffix("-terms") for path in (run / ALTERNATIVES).glob("*-terms"))
    return sorted(int(count) for count in counts if count.isdecimal())


def alternatives(run: Path) -> dict[int, tuple[str, Equations]]:
    """Each alternative's place within the run, and its equations, by its number of terms."""
    paths = {terms: alternative_path(run, terms) for terms in alternative_sizes(run)}
    return {terms: (path.relative_to(run).as_posix(), load(path).equations()) for terms, path in paths.items()}
