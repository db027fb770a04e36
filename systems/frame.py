"""A two-storey steel frame on shaking ground, with linear or Bouc-Wen links between its members."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numba import njit
from numpy.typing import ArrayLike
from scipy.signal import butter, sosfiltfilt

from flare import FlareError, Record, System

from .frame_structure import LINK_STIFFNESS, modes
from .signals import TURN, chirp, hann, refine, sampled, sine, smoothstep

STEP = 0.002
STEPS_PER_SAMPLE = 10
TIME = STEP * np.arange(499 * STEPS_PER_SAMPLE + 1)

YIELDING_STIFFNESS = 0.75 * LINK_STIFFNESS
BETA, GAMMA = 9e4, 6e4
MOST_PASSES = 200


class Frame(System):
    """A steel frame: one ground acceleration (m/s²) sways 18 joints (36 displacements, m).

    Args:
        hysteretic: Let the links yield, with Bouc-Wen constants 30 000 times the benchmark's. Otherwise they are
            linear, as the benchmark's are to within 0.001 % at these amplitudes.
    """

    threaded = True

    def __init__(self, hysteretic: bool = False, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.hysteretic = hysteretic

    def simulate(self, rng: np.random.Generator) -> Record:
        return self._play_to_peak(_noise(rng, 2, 5, order=6), rng.uniform(5e-3, 10e-3))

    def simulate_unseen(self, rng: np.random.Generator) -> Iterator[Record]:
        return (self._play_to_peak(shaking, peak) for shaking, peak in _unseen_shaking(rng))

    def respond(self, u: ArrayLike) -> Record:
        """The recording under the ground acceleration `u` (T, 1), 0.02 s apart, from rest."""
        return _play(refine(sampled(u, 1)[:, 0], STEPS_PER_SAMPLE), self.hysteretic)

    def _play_to_peak(self, shaking: np.ndarray, peak: float) -> Record:
        """Play `shaking` at the strength that gives the linear frame this largest displacement."""
        shaking = shaking - shaking.mean()
        return _play(shaking * peak / np.abs(_play(shaking, hysteretic=False).x).max(), self.hysteretic)


def _noise(rng: np.random.Generator, low: float, high: float, order: int = 4) -> np.ndarray:
    """Stationary noise in a band, of unit deviation."""
    band = butter(order, [low, high], "bandpass", fs=1 / STEP, output="sos")
    noise = sosfiltfilt(band, rng.standard_normal(2 * len(TIME)))[len(TIME) // 2 :][: len(TIME)]
    return noise / noise.std()


def _unseen_shaking(rng: np.random.Generator) -> Iterator[tuple[np.ndarray, float]]:
    t, draw = TIME, rng.uniform

    def envelope(floor: float) -> np.ndarray:
        rise, fall = smoothstep(t / draw(1.5, 2.5)), np.exp(-np.maximum(t - draw(4, 6), 0) / draw(2.5, 4))
        return floor + (1 - floor) * rise * fall

    def narrow(floor: float) -> np.ndarray:
        return _noise(rng, draw(1.9, 2.3), draw(3.3, 4)) * envelope(floor)

    def tone(low: float, high: float) -> np.ndarray:
        return sine(t, draw(low, high), draw(0, TURN))

    mild = [narrow(draw(0.5, 0.65)) for _ in range(2)]
    stationary = _noise(rng, draw(1.9, 2.3), draw(3.8, 4.2))
    deep = [narrow(draw(0.4, 0.5)) for _ in range(2)]
    yield from ((shaking, draw(3e-3, 5e-3)) for shaking in (*mild, stationary, *deep))

    sweep = draw(1, 1.5), draw(4, 4.5)
    chirps = [chirp(t, first, last, draw(0, TURN)) * envelope(draw(0.6, 0.7)) for first, last in (sweep, sweep[::-1])]
    windows = hann(t, draw(2.5, 3.5), draw(1.8, 2.5)) + draw(0.75, 0.95) * hann(t, draw(6.5, 7.5), draw(1.8, 2.5))
    bursts = windows * _noise(rng, draw(1.6, 2), draw(3.8, 4.2))
    one_tone = tone(2.8, 3.2) * envelope(0) + draw(0.1, 0.25) * _noise(rng, 2, 4)
    two_tones = draw(0.6, 0.8) * tone(1.2, 1.5) + draw(0.3, 0.45) * tone(3.2, 3.5) + draw(0.1, 0.2) * _noise(rng, 2, 4)
    two_tones *= envelope(draw(0.5, 0.6))
    yield from ((shaking, draw(5e-3, 9e-3)) for shaking in (*chirps, bursts, one_tone, two_tones))


def _play(u: np.ndarray, hysteretic: bool) -> Record:
    """Run the frame under one ground acceleration for each step."""
    frame = modes()
    springs = frame.springs if hysteretic else frame.springs[:0]
    x = _newmark(u, frame.stiffness, frame.damping, frame.load, springs) @ frame.sensors.T
    if not np.isfinite(x).all():
        raise FlareError("The frame's links yield too fast for its time step under this input. Use a weaker one.")
    return Record(STEP * STEPS_PER_SAMPLE * np.arange(len(x)), u[::STEPS_PER_SAMPLE, None], x)


@njit(cache=True, nogil=True)
def _newmark(
    u: np.ndarray, stiffness: np.ndarray, damping: np.ndarray, load: np.ndarray, springs: np.ndarray
) -> np.ndarray:
    """The modal displacements at each sample by Newmark's average acceleration; NaN from a step that fails.

    The modes hold the springs' stiffness at rest. The slip d - z of the yielding `springs` acts as a further load,
    found at each step by fixed-point iteration among the springs alone.
    """
    compliance = 1 / (4 / STEP**2 + 2 * damping / STEP + stiffness)
    slip_to_modes = np.ascontiguousarray((YIELDING_STIFFNESS * springs * compliance).T)
    slip_to_springs = springs @ slip_to_modes
    q, velocity, acceleration = np.zeros_like(load), np.zeros_like(load), load * u[0]
    d, slip, last_slip = np.zeros(len(springs)), np.zeros(len(springs)), np.zeros(len(springs))
    samples = np.full(((len(u) - 1) // STEPS_PER_SAMPLE + 1, len(q)), np.nan)
    samples[0] = q
    for step in range(1, len(u)):
        memory = (4 / STEP**2 + 2 * damping / STEP) * q + (4 / STEP + damping) * velocity + acceleration
        new_q = compliance * (load * u[step] + memory)
        if len(springs):
            elastic, guess = _times(springs, new_q), 2 * slip - last_slip
            for _ in range(MOST_PASSES):
                new_d = elastic + _times(slip_to_springs, guess)
                new_slip = new_d - _bouc_wen(d - slip, new_d - d)
                change, guess = np.abs(new_slip - guess).max(), new_slip
                if change <= 1e-6 * np.abs(new_d).max():
                    break
            else:
                return samples
            d, slip, last_slip = new_d, new_slip, slip
            new_q += _times(slip_to_modes, slip)
        new_velocity = 2 / STEP * (new_q - q) - velocity
        q, velocity, acceleration = new_q, new_velocity, 2 / STEP * (new_velocity - velocity) - acceleration
        if step % STEPS_PER_SAMPLE == 0:
            samples[step // STEPS_PER_SAMPLE] = q
    return samples


@njit(cache=True)
def _bouc_wen(z: np.ndarray, move: np.ndarray) -> np.ndarray:
    """The springs' states after they deform by `move`: one Runge-Kutta step along the deformation."""

    def change(z: float, move: float) -> float:
        return move - BETA * abs(move) * z - GAMMA * move * abs(z)

    after = np.empty_like(z)
    for i in range(len(z)):
        k1 = change(z[i], move[i])
        k2 = change(z[i] + k1 / 2, move[i])
        k3 = change(z[i] + k2 / 2, move[i])
        after[i] = z[i] + (k1 + 2 * k2 + 2 * k3 + change(z[i] + k3, move[i])) / 6
    return after


@njit(cache=True, fastmath={"reassoc", "contract"})
def _times(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """`matrix @ vector` on the calling thread: at this size the threads of a BLAS only get in each other's way."""
    product = np.empty(len(matrix))
    for row in range(len(matrix)):
        total = 0.0
        for column in range(len(vector)):
            total += matrix[row, column] * vector[column]
        product[row] = total
    return product
