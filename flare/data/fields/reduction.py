"""What a fit sees of a field: its values as a flat vector or, if they are many, their POD scores."""

from dataclasses import dataclass, replace

import numpy as np

from flare.data.fields.compression import Basis, compress
from flare.data.fields.field import WIDE, Field, Quantity
from flare.data.fields.team import Team
from flare.data.trajectories import Trajectories


@dataclass(frozen=True)
class Reduction:
    """A field, and its stand-in.

    Attributes:
        whole: The recordings as they were read, by split.
        splits: The same for the fit.
        basis: From scores to snapshots; None if the field is fitted as it is.
    """

    whole: dict[str, Trajectories]
    splits: dict[str, Trajectories]
    basis: Basis | None = None

    @classmethod
    def of(cls, whole: dict[str, Trajectories], team: Team) -> "Reduction":
        field = whole["train"].field
        assert field
        distinct = {id(data): data for data in whole.values()}  # The training data may validate too.
        records = {key: [x.reshape(len(x), -1) for x in data.x] for key, data in distinct.items()}
        seen, basis = replace(field, sample=()), None
        if field.size > WIDE:
            basis = compress(records[id(whole["train"])], field, team)
            records = {key: basis.scores(some, team) for key, some in records.items()}
            seen = Field((Quantity("pod"),), len(basis.modes))
        reduced = {key: _with_responses(distinct[key], some, seen) for key, some in records.items()}
        return cls(whole, {name: reduced[id(data)] for name, data in whole.items()}, basis)


def _with_responses(data: Trajectories, responses: list[np.ndarray], field: Field) -> Trajectories:
    records = [record._replace(x=np.asarray(x)) for record, x in zip(data, responses, strict=True)]
    return Trajectories.from_records(records, data.input_names, None, data.units, field)
