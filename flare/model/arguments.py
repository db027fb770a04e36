"""Checks of the arrays that users pass to a model."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from flare.data.reading import listed
from flare.data.signals import Signals
from flare.errors import FlareError, FlareWarning
from flare.model.scaling import Scaling, turning_levels
from flare.model.times import check_times

# How far past the training range, as a share of its width, a value may go without a warning.
_MARGIN = 0.1
# A gap in the levels is wide from this share of the range on. A level is inside it within this share of its middle.
_WIDE_GAP, _INSIDE = 0.3, 0.3


class ForecastBatch(NamedTuple):
    """The last samples of each history, as many as matter, and the inputs from the first of these on."""

    history: np.ndarray
    u: np.ndarray
    batched: bool
    offsets: np.ndarray | float = 0.0


def numbers(values: Any, name: str, columns: Sequence[str] = ()) -> np.ndarray:
    """`values` as a real array. A DataFrame that has the `columns` gives them in that order."""
    present = [str(column) for column in getattr(values, "columns", [])]
    if present and columns:
        values = _by_name(values, name, present, columns)
    try:
        array = np.asarray(values)
        if array.dtype.kind in "cMm":
            raise TypeError(f"it holds {array.dtype}")
        return array if array.dtype.kind in "fiu" else array.astype(float, casting="unsafe")
    except (TypeError, ValueError) as error:
        raise FlareError(f"{name} must be an array of numbers: {error}.") from error


def _by_name(table: Any, name: str, present: list[str], columns: Sequence[str]) -> Any:
    """The `columns` of a DataFrame, in any letter case. One that has none of them is taken in its own order."""
    folded = [label.strip().casefold() for label in present]
    places = {label: at for at, label in enumerate(folded) if folded.count(label) == 1}
    found = [present.index(one) if one in present else places.get(one.strip().casefold()) for one in columns]
    if None not in found and len(set(found)) == len(found):
        return table.iloc[:, found]
    if any(at is not None for at in found):
        missing = next(one for one, at in zip(columns, found, strict=True) if at is None or one not in present)
        raise FlareError(f"{name} has no column {missing!r}. The model needs {', '.join(columns)}.")
    if len(columns) == len(present) > 1 and any(isinstance(label, str) for label in table.columns):
        message = f"{name} has none of the model's names, so its columns are taken in order as {listed(columns)}."
        warnings.warn(message, FlareWarning, stacklevel=2)
    return table


def responses(signals: Signals, values: Any, name: str, window: int) -> tuple[np.ndarray, bool]:
    """Responses as (batch, T, *shape), and whether they came with the batch axis."""
    x = numbers(values, name, signals.response_names)
    if x.ndim == 1 and signals.shape == (1,):
        x = x[:, None]
    axes = len(signals.shape)
    if x.ndim - axes not in (1, 2) or x.shape[-axes:] != signals.shape or not len(x):
        expected = ", ".join(map(str, signals.shape))
        raise FlareError(f"{name} has shape {x.shape}, but this model takes (samples, {expected}), or a batch of such.")
    if axes > 1 and x.dtype.kind == "u":
        x = x / np.float32(np.iinfo(x.dtype).max)
    batched = x.ndim - axes == 2
    x = x if batched else x[None]
    if x.shape[1] < window:
        raise FlareError(f"{name} has {x.shape[1]} samples, but this model needs at least {window}.")
    return x, batched


def forecast_batch(
    signals: Signals, window: int, history: Any, u: Any, steps: int | None, most: int = 0, used: int = 0
) -> ForecastBatch:
    """The arguments of `Model.forecast`, checked and in one form.

    The last `most` samples of the history are kept. Only the last `used` of their responses matter.
    """
    x, batched = responses(signals, history, "history", window)
    known, count = x.shape[1], len(signals.input_names)
    if steps is not None and not (isinstance(steps, int | np.integer) and steps > 0):
        raise FlareError(f"steps must be a whole number of at least 1, not {steps!r}.")
    if u is None and count:
        raise FlareError(f"This model is driven by {', '.join(signals.input_names)}: pass u.")
    if u is None and steps is None:
        raise FlareError("This model has no input to set the length of a forecast: pass steps.")
    if u is None or (not count and hasattr(u, "iloc")):
        inputs = np.empty((known + (steps or 0) if u is None else len(u), 0))
    else:
        inputs = numbers(u, "u", signals.input_names)
    first = max(0, known - max(window, most))
    fitted = min(known, max(window, used))
    check_times(signals, history, u, slice(first, known + steps if steps else None))
    if inputs.ndim == 1 and count == 1:
        inputs = inputs[:, None]
    if inputs.ndim not in (2, 3) or inputs.shape[-1] != count:
        raise FlareError(f"u has shape {inputs.shape}, but this model takes (samples, {count}), or a batch of such.")
    needed = known + (steps or 1)
    if inputs.shape[-2] < needed:
        raise FlareError(
            f"u has {inputs.shape[-2]} samples and the history has {known}. u starts at the first sample of the "
            f"history and must also cover the forecast: give at least {needed}."
        )
    batched = batched or inputs.ndim == 3
    inputs = (inputs if inputs.ndim == 3 else inputs[None])[:, first : needed if steps else None]
    size = max(len(x), len(inputs))
    if {len(x), len(inputs)} - {1, size}:
        raise FlareError(f"There are {len(x)} histories but {len(inputs)} inputs. Give one input for each history.")
    x = x[:, -fitted:]
    check_finite("u", inputs, first)
    check_finite("history", x if signals.is_video else np.where(np.isnan(x), 0, x), known - fitted)
    # Responses from before those that matter are never looked at, and may be missing.
    x = x[:, np.maximum(np.arange(first, known) - (known - fitted), 0)]
    x, inputs = (np.broadcast_to(array, (size, *array.shape[1:])) for array in (x, inputs))
    return ForecastBatch(x, inputs, batched)


def check_finite(name: str, batch: np.ndarray, first: int = 0) -> None:
    """Refuse a batch (batch, samples, ...) with a hole. Its samples are counted from `first`."""
    if not np.isfinite(batch).all():
        sample = np.argwhere(~np.isfinite(batch))[0, 1] + first
        raise FlareError(f"{name} has a missing or infinite value at index {sample}. Fill it in first.")


def optional_inputs(signals: Signals, u: Any, samples: tuple[int, ...], needed: bool, network: str) -> np.ndarray:
    """Inputs (*samples, inputs) for a network, which are zeros if it does not look at them."""
    shape = (*samples, len(signals.input_names))
    if not needed:
        return np.zeros(shape)
    if u is None:
        raise FlareError(f"This model's {network} also sees the input: pass u, with one row for each sample.")
    inputs = numbers(u, "u", signals.input_names)
    if [size for size in inputs.shape if size != 1] != [size for size in shape if size != 1]:
        raise FlareError(f"u has shape {inputs.shape}, but {shape[-2:]} is needed: one row for each sample.")
    return inputs.reshape(shape)


def excursions(kind: str, names: Sequence[str], values: Tensor, bounds: Tensor) -> list[str]:
    """A sentence for each column of `values` that leaves its `bounds` (2, columns) by more than the margin."""
    if not values.numel():
        return []
    messages = []
    for name, lowest, highest, (low, high) in zip(
        names, values.amin(0).tolist(), values.amax(0).tolist(), bounds.T.tolist(), strict=True
    ):
        margin = _MARGIN * (high - low) + 1e-6 * abs(high)
        if lowest < low - margin or highest > high + margin:
            messages.append(
                f"{kind} {name} spans {lowest:.4g} to {highest:.4g}, outside the range seen in training "
                f"({low:.4g} to {high:.4g}). The forecast is an extrapolation."
            )
    return messages


def novelties(names: Sequence[str], u: np.ndarray, scaling: Scaling) -> list[str]:
    """A sentence for each input (batch, T, inputs) that turns or stays well inside a gap of the training levels."""
    gaps, ranges = (one.numpy(force=True).T for one in (scaling.input_gap, scaling.input_range))
    messages = []
    for name, columns, (low, high), ends in zip(names, np.moveaxis(u, 2, 0), gaps, ranges, strict=True):
        levels = np.concatenate([turning_levels(column) for column in columns])
        inside = levels[np.abs(levels - (low + high) / 2) < _INSIDE * (high - low)]
        if high - low > _WIDE_GAP * np.ptp(ends) and len(inside):
            messages.append(
                f"Input {name} turns or stays at {np.median(inside):.4g}, and in training never did between {low:.4g} "
                f"and {high:.4g}. The equation is nonlinear, so the forecast is a guess there."
            )
    return messages
