"""From named arrays to tables: FLARE's own layout, or vectors and matrices of one length."""

import re
from collections import defaultdict

import numpy as np

from flare.data.clean import listed
from flare.data.readers.table import TIME, Column, Options, Table, check_width
from flare.data.storage import allocate, blocks, padded
from flare.errors import FlareError

VERSION = 1
Variables = dict[str, np.ndarray]

_LAYOUT = {"t", "u", "x", "s", "lengths", "version", "input_names", "response_names"}
_RATE = re.compile(r"fs|rate|sampl(e|ing)_?(rate|freq(uency)?)|fps", re.IGNORECASE)
_INTERVAL = re.compile(r"dt|ts|sampl(e|ing)_?(time|interval|period)", re.IGNORECASE)


def natural(name: object) -> list[str | int]:
    """A sort key that puts run2 before run10."""
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"(\d+)", str(name).lower()))]


def tables_of(origin: str, variables: Variables, options: Options) -> list[Table]:
    """Groups that hold arrays of the same names are recordings. Otherwise all arrays belong together."""
    groups: dict[str, Variables] = defaultdict(dict)
    for path, values in variables.items():
        group, _, name = path.rpartition("/")
        groups[group][name] = values
    series = {group: {name for name in found if found[name].size > 1} for group, found in groups.items()}
    alike = [group for group in sorted(groups, key=natural) if group and series[group]]
    # Groups that each hold one signal, perhaps with its time, are the channels of one recording.
    signals = {name for name in series[alike[0]] if not TIME.fullmatch(name)} if alike else set()
    whole = len(signals) > 1 or signals <= {"x", "y"} or all(group.isdigit() for group in alike)
    if len(alike) > 1 and whole and all(series[group] == series[alike[0]] for group in alike):
        common = groups.get("", {})
        return [one for group in alike for one in _tables(f"{origin}, {group}", common | groups[group], options)]
    clocks = [path for path, one in variables.items() if one.size > 1 and TIME.fullmatch(path.rpartition("/")[2])]
    for path in (path for path in clocks[1:] if "/" in path):
        if not np.array_equal(variables.pop(path), variables[clocks[0]]):
            raise FlareError(f"{origin}: {clocks[0]} and {path} differ. Resample the channels to the same times.")
    names = [path.rpartition("/")[2] for path in variables]
    short = [name if names.count(name) == 1 else path for name, path in zip(names, variables, strict=True)]
    return _tables(origin, dict(zip(short, variables.values(), strict=True)), options)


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


def _tables(origin: str, variables: Variables, options: Options) -> list[Table]:
    version = variables.get("version", np.array(VERSION))
    if "x" in variables and version.size == 1 and version.dtype.kind in "iuf" and version.item() > VERSION:
        raise FlareError(
            f"{origin} has format version {version.item()}, and this FLARE reads {VERSION}. Upgrade FLARE."
        )
    rate = None
    for name, values in list(variables.items()):
        if values.dtype.names and values.ndim == 1:
            variables = {key: one for key, one in variables.items() if key != name}
            variables |= {field: values[field] for field in values.dtype.names}
        elif values.size == 1 and values.dtype.kind in "iuf" and values.item() > 0:
            rate = values.item() if _RATE.fullmatch(name) else 1 / values.item() if _INTERVAL.fullmatch(name) else rate
    arrays = {name: values for name, values in variables.items() if values.size > 1 and values.dtype.kind in "fiubMm"}
    unread = [name for name, values in variables.items() if values.dtype.kind in "Oc"]
    if not arrays or {"t", "u", "x", "y"} & set(unread):
        raise FlareError(
            f"{origin} holds no arrays of real numbers{f' in {listed(unread)}' if any(unread) else ''}. FLARE never "
            "unpickles Python objects and reads no MATLAB objects: save plain numeric arrays."
        )
    alias = next(
        (name for name in ("x", "y", *arrays) if name in arrays and (name == "x" or arrays[name].ndim > 2)), None
    )
    if alias is not None and (arrays[alias].ndim > 2 or set(arrays) <= _LAYOUT):
        tables = _layout(origin, variables | {"x": arrays[alias]}, options)
        unread += [name for name in arrays if name not in (*_LAYOUT, alias)]
    else:
        tables = [_loose(origin, arrays, options, unread)]
    for table in tables:
        table.rate = rate
    tables[0].notes += [f"{origin}: arrays left out for their shape or type: {listed(unread)}."] * bool(unread)
    return tables


def _loose(origin: str, arrays: Variables, options: Options, unread: list[str]) -> Table:
    """Each vector is a column, and each matrix `m` gives the columns `m1`, `m2`, ..."""
    clocks = [name for name in arrays if name == options.time or TIME.fullmatch(name)]
    lengths = [max(values.shape) for values in arrays.values()]
    samples = max(arrays[clocks[0]].shape if clocks else lengths)
    columns: list[Column] = []
    for name, values in arrays.items():
        short = values.ndim <= 2 and options.history and options.history <= len(values) < samples
        if values.ndim > 2 or (samples not in values.shape and not short):
            if name in ("u", "x", "y"):
                raise _mismatch(origin, name, values, samples)
            unread.append(name)
            continue
        values = values.T if values.shape[0] != samples and samples in values.shape else values
        values = padded(values.reshape(len(values), -1), samples)
        check_width(origin, len(columns) + values.shape[1])
        bare = not name or (re.fullmatch(r"arr_\d+", name) is not None and len(arrays) == 1)
        for index, column in enumerate(values.T):
            label = f"column{index + 1}" if bare else name if values.shape[1] == 1 else f"{name}{index + 1}"
            columns.append(Column(label, column, named=not bare, variable=name))
    return Table(origin, columns, np.arange(1, samples + 1))


def _layout(origin: str, variables: Variables, options: Options) -> list[Table]:
    """The arrays `t`, `u`, `x` and `s`, with or without a leading axis of recordings."""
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
    raise _mismatch(origin, key, values, samples)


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


def _mismatch(origin: str, key: str, values: np.ndarray, samples: int) -> FlareError:
    return FlareError(
        f"{origin}: {key} has shape {values.shape}, but the recording has {samples} samples. FLARE needs one row of "
        "each array for every sample: (samples, channels), or (recordings, samples, channels)."
    )
