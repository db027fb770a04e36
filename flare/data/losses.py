"""The account of what cleaning leaves out and fills in."""

from collections import Counter, defaultdict
from collections.abc import Mapping

from flare.data.reading import listed
from flare.data.sampling import count
from flare.data.trajectories import Trajectories

_MOST_ITEMISED = 3  # With more recordings concerned than this, only the totals are told.


class Losses:
    """What each recording lost, or had filled. Stretches of fewer than `shortest` samples are of no use."""

    def __init__(self, shortest: int) -> None:
        self.shortest = shortest
        self._notes: dict[str, list[str]] = defaultdict(list)
        self._scraps: Counter[str] = Counter()
        self._totals: Counter[str] = Counter()

    def keeps(self, label: str, samples: int) -> bool:
        """Whether a stretch is long enough. If not, it is counted as left out."""
        if samples < self.shortest:
            self._scraps[label] += samples
        return samples >= self.shortest

    def lacks(self, label: str, channel: str, samples: int) -> None:
        self._notes[label].append(f"left out, as it has no value of {channel!r}.")
        self._totals["lacking"] += samples

    def trims(self, label: str, samples: int) -> None:
        self._notes[label].append(f"{count(samples, 'sample')} with missing values left out at the start or end.")
        self._totals["ends"] += samples

    def split(self, label: str, gaps: list[tuple[float, float]]) -> None:
        """Note the long gaps at which a recording was cut, each as its first and last time."""
        if gaps:
            first = f"{'the first ' * (len(gaps) > 1)}from t = {gaps[0][0]:.10g} to {gaps[0][1]:.10g}"
            self._notes[label].append(f"split at {count(len(gaps), 'long gap')}, {first}.")
            self._totals["gaps"] += len(gaps)

    def fills(self, label: str, rows: int, cells: Mapping[str, int]) -> None:
        """Note how many whole samples were interpolated, and how many single values of each channel."""
        if rows:
            self._notes[label].append(f"{count(rows, 'missing sample')} in short gaps filled by interpolation.")
        if values := sum(cells.values()):
            where = listed([name for name, missing in cells.items() if missing])
            self._notes[label].append(f"{count(values, 'missing value')} of {where} filled by interpolation.")
        self._totals["filled"] += values + rows * len(cells)

    def notes(self, logged: Trajectories, unused: int, kept: int) -> list[str]:
        """Notes on each recording, or one on all. Of those `logged`, `unused` gave nothing; `kept` samples remain."""
        if len({*self._notes, *self._scraps}) <= _MOST_ITEMISED:
            return [f"{label}: {note}" for label, notes in self._notes.items() for note in notes] + [
                f"{label}: {count(size, 'sample')} left out, in stretches of fewer than {self.shortest}."
                for label, size in self._scraps.items()
            ]
        causes = {
            "with values missing at the start or end of a recording": self._totals["ends"],
            "in recordings with no value of some channel": self._totals["lacking"],
            f"in stretches of fewer than {self.shortest}": self._scraps.total(),
        }
        lost, samples = sum(causes.values()), sum(logged.lengths)
        values = kept * (len(logged.input_names) + max(1, len(logged.response_names)))
        sentences = [f"{len(logged) - unused} of {count(len(logged), 'recording')} are used."]
        if lost:
            why = ", ".join(f"{size} {cause}" for cause, size in causes.items() if size)
            sentences.append(f"In all, {lost} of {samples} samples ({lost / samples:.0%}) were left out: {why}.")
        if self._totals["gaps"]:
            sentences.append(f"Recordings were split at {count(self._totals['gaps'], 'long gap')}.")
        if filled := self._totals["filled"]:
            sentences.append(f"{filled} of the {values} values that remain were missing, and are interpolated.")
        return [" ".join(sentences)]
