"""FLARE's own layout of arrays: `t`, `u`, `x` and `s`, with or without a leading axis of recordings."""

import numpy as np

from flare.data.readers.options import Options
from flare.data.readers.table import Column, Table, check_width
from flare.data.readers.workspace import Variables
from flare.data.storage import allocate, blocks, padded
from flare.errors import FlareError


def in_layout(origin: str, variables: Variables, options: Options) -> list[Table]:
    """One table of all recordings, or one for each if they are frames."""
    found = {key: variables[key] for key in "tuxs" if key in variables and variables[key].size}
    for key, values in found.items():
        if values.dtype.kind not in ("fiuMm" if key == "t" else "fiub") or not values.ndim:
            raise FlareError(
                f"{origin}: {key} must be an array of real numbers, but it is {values.dtype}{values.shape}."
            )
    if "t" in found and found["t"].ndim == 2 and 1 in found["t"].shape:
        found["t"] = found["t"].ravel()
    notes = []
    if "lengths" in variables:
        lengths = variables["lengths"].ravel()
        if (
            lengths.dtype.kind not in "iu"
            or lengths.min() < 1
            or {len(one) for one in found.values()} != {lengths.sum()}
        ):
            raise FlareError(f"{origin}: `lengths` does not add up to the number of samples in t, u and x.")
        records = {key: np.split(values, np.cumsum(lengths)[:-1]) for key, values in found.items()}
    else:
        samples = _samples(found, options)
        # MATLAB drops a last axis of one, so a matrix (n, T) may be n recordings of one channel.
        stacks = {len(one) for key, one in found.items() if one.ndim > 2 - (key == "t") and one.shape[1] == samples}
        if "u" in found and found["u"].shape == found["x"].shape == (len(found["x"]), samples) and len(found["x"]) > 1:
            stacks.add(len(found["x"]))
            notes.append(f"{origin}: each row of u and x was read as a recording. Transpose them if rows are channels.")
        for key in set(found) - {"t"}:
            if found[key].shape[1:] == (samples,) and len(found[key]) in stacks:
                found[key] = found[key][..., None]
        records = {key: _by_record(origin, key, values, samples, options) for key, values in found.items()}
        if set(found) == {"x"} and found["x"].ndim > 2:
            notes.append(f"{origin}: shape {found['x'].shape} was read as {len(records['x'])} x {samples} samples.")
    many = len(records["x"])
    for key, parts in records.items():
        if len(parts) != many and (len(parts) > 1 or key != "t"):
            raise FlareError(f"{origin}: x holds {many} recordings but {key} holds {len(parts)}. Give one of each.")
        records[key] = list(parts) * (many // len(parts))
    sizes = [max(len(values[index]) for values in records.values()) for index in range(many)]
    video = records["x"][0].ndim > 2
    tables = []
    for group in [[index] for index in range(many)] if video else [list(range(many))]:
        columns = [Column("record", np.repeat(np.add(group, 1), [sizes[index] for index in group]), "record")]
        columns = columns[: len(group) > 1]
        for key, role in (("t", "time"), ("u", "input"), ("x", "response"), ("s", "state")):
            if key in records and not (video and key == "x"):
                values = np.concatenate([padded(records[key][index], sizes[index]) for index in group])
                columns += _columns(origin, key, role, values, variables.get(f"{role}_names"))
        label = f"{origin}, record {group[0] + 1}" if video and many > 1 else origin
        frames = _cropped(origin, records["x"][group[0]], options) if video else None
        tables.append(Table(label, columns, np.arange(1, sum(sizes[index] for index in group) + 1), frames=frames))
    tables[0].notes += notes
    return tables


def _cropped(origin: str, frames: np.ndarray, options: Options) -> np.ndarray:
    if options.box:
        frames = np.moveaxis(options.box.cut(np.moveaxis(frames, 0, -1), origin), -1, 0)
    return as_frames(frames[: options.history] if options.start is None else frames)


def _samples(found: Variables, options: Options) -> int:
    """The length of the recordings."""
    if "t" in found:
        return found["t"].shape[-1]
    values = found.get("u", found["x"])
    if values.ndim <= 2:
        return max(values.shape)
    if "u" in found:
        return (
            values.shape[1] if values.shape[1] > values.shape[2] or found["x"].shape[0] == len(values) else len(values)
        )
    if options.shape and values.shape[1:] == options.shape:
        return len(values)
    frames = values.shape[3] in (1, 3, 4) if values.ndim == 4 else values.ndim == 3 and len(values) > values.shape[1]
    return values.shape[0 if frames else 1]


def _by_record(origin: str, key: str, values: np.ndarray, samples: int, options: Options) -> list[np.ndarray]:
    """The recordings in an array: (T, ...) is one, (N, T, ...) are several, and (n, T) is n channels."""
    if key == "t":
        return list(values.reshape(-1, samples))
    shape = options.shape if key == "x" else None
    if values.ndim > 2 and values.shape[1] == samples and (key != "x" or values.shape[1:] != shape):
        return list(values)
    if len(values) == samples:
        return [values]
    if values.ndim == 2 and values.shape[1] == samples:
        return [values.T]
    if shape and options.history:  # The responses of a forecast may end early.
        return list(values) if values.ndim > len(shape) + 1 else [values]
    raise mismatch(origin, key, values, samples)


def _columns(origin: str, key: str, role: str, values: np.ndarray, names: np.ndarray | None) -> list[Column]:
    if values.ndim > 2:
        raise FlareError(f"{origin}: a sample of {key} has shape {values.shape[1:]}, but it must be a vector.")
    values = values.reshape(len(values), -1)
    check_width(origin, values.shape[1])
    given = [name.strip() for name in names.astype(str).ravel().tolist()] if names is not None else []
    if given and len(given) != values.shape[1]:
        raise FlareError(f"{origin}: {key} has {values.shape[1]} channels but {len(given)} names.")
    labels = given or ([key] if key == "t" else [f"{key}{index + 1}" for index in range(values.shape[1])])
    return [Column(name, column, role, bool(given), key) for name, column in zip(labels, values.T, strict=True)]


def mismatch(origin: str, key: str, values: np.ndarray, samples: int) -> FlareError:
    return FlareError(
        f"{origin}: {key} has shape {values.shape}, but the recording has {samples} samples. FLARE needs one row of "
        "each array for every sample: (samples, channels), or (recordings, samples, channels)."
    )


def as_frames(values: np.ndarray) -> np.ndarray:
    """Frames without an alpha channel, and in [0, 1] if they were stored as unsigned integers."""
    if values.ndim == 4:
        values = values[..., 0] if values.shape[3] == 1 else values[..., :3]
    if values.dtype.kind == "f":
        return values
    frames = allocate(values.shape)
    for block in blocks(frames):
        frames[block] = values[block] / (np.iinfo(values.dtype).max if values.dtype.kind == "u" else 1)
    return frames
