"""The wake of a cylinder shaken across a stream, by a D2Q9 lattice-Boltzmann solver in the cylinder's frame.

Everything is in lattice units. Populations are stored as (direction, node), the nodes row by row, with a margin at
each end for what streams off the grid. Each is kept as its excess over fluid at rest, which float32 holds far more
exactly than the whole.
"""

import numpy as np
from numba import njit
from numpy.typing import ArrayLike
from scipy.interpolate import CubicSpline
from scipy.ndimage import maximum_filter

from flare import FlareError, Record, System

from .signals import TURN, sampled

WIDTH, HEIGHT, DIAMETER, SPEED, RELAXATION_TIME = 288, 144, 16, 0.1, 0.54
BURN_IN, FRAMES, STEPS_PER_FRAME = 4000, 500, 4

NODES, MARGIN = WIDTH * HEIGHT, WIDTH + 16
STRIDE = NODES + 2 * MARGIN
Y, X = np.mgrid[:HEIGHT, :WIDTH]
SOLID = (X - 48) ** 2 + (Y - 72) ** 2 <= (DIAMETER / 2) ** 2
CLEAR = ~maximum_filter(SOLID, 5)

# Rest, then four directions, then their opposites in the same order.
DIRECTIONS = np.array([(0, 0), (1, 0), (0, 1), (1, 1), (-1, 1), (-1, 0), (0, -1), (-1, -1), (1, -1)])
WEIGHTS = np.array([16, 4, 4, 1, 1, 4, 4, 1, 1]) / 36
MOMENTS = np.vstack([np.ones(9), DIRECTIONS.T]).astype(np.float32)

f32 = np.float32


class Wake(System):
    """A cylinder moved sideways (in diameters) at Reynolds number 120, with its vorticity filmed (32 x 96 pixels)."""

    threaded = True

    def simulate(self, rng: np.random.Generator) -> Record:
        return self.shake(*rng.uniform([0.12, 0.15, 0], [0.20, 0.20, TURN]))

    def shake(self, amplitude: float, strouhal: float, phase: float) -> Record:
        """The recording, after the burn-in, under a sine of this amplitude (in diameters) and Strouhal number."""
        frequency = TURN * strouhal * SPEED / DIAMETER
        angle = frequency * np.arange(BURN_IN + (FRAMES - 1) * STEPS_PER_FRAME + 1) + phase
        motion = [np.sin(angle), frequency * np.cos(angle), -(frequency**2) * np.sin(angle)]
        return _play(amplitude * np.array(motion), BURN_IN)

    def respond(self, u: ArrayLike) -> Record:
        """The recording under the displacements `u` (T, 1), four steps apart, from a uniform stream with no burn-in."""
        u = sampled(u, 1)[:, 0]
        times = STEPS_PER_FRAME * np.arange(len(u))
        path = CubicSpline(times, u)
        return _play(np.array([path(np.arange(times[-1] + 1), order) for order in range(3)]), 0)


def _play(motion: np.ndarray, burn_in: int) -> Record:
    """Run the flow under the cylinder's position, velocity and acceleration (3, steps), in diameters."""
    position, far_velocity, force = DIAMETER * motion * [[1], [-1], [-1]]
    far_field = _equilibrium(far_velocity).T.copy()
    nudge = 1.5e-4 * np.sin(TURN * Y / HEIGHT) * np.exp(-(((X - 48) / 96) ** 2))
    f = np.pad(_equilibrium(far_velocity[0] + nudge.ravel()), ((0, 0), (MARGIN, MARGIN)), "edge").ravel()
    spare, walls = f.copy(), _walls()
    t = np.arange(burn_in, len(position), STEPS_PER_FRAME)
    frames, done = np.empty((len(t), 32, 96), f32), 0
    for frame, step in enumerate(t):
        f, spare = _advance(f, spare, force[done : step + 1], far_field[done : step + 1], walls)
        frames[frame], done = _film(_velocity(f, force[step]), position[step]), int(step) + 1
    return Record(t.astype(float), motion[0, t, None], frames)


def _equilibrium(sideways: np.ndarray) -> np.ndarray:
    """The populations (9, n) of the stream at unit density with these sideways velocities."""
    along = SPEED * DIRECTIONS[:, :1] + DIRECTIONS[:, 1:] * sideways
    return (WEIGHTS[:, None] * (3 * along + 4.5 * along**2 - 1.5 * (SPEED**2 + sideways**2))).astype(f32)


def _walls() -> np.ndarray:
    """For each population that streams into the cylinder: where it lands, and where it bounces back to."""
    pairs = []
    for direction in range(1, 9):
        shift, opposite = DIRECTIONS[direction] @ [1, WIDTH], (direction + 3) % 8 + 1
        nodes = MARGIN + np.flatnonzero(~SOLID.ravel() & np.roll(SOLID.ravel(), -shift))
        pairs.append(np.column_stack([direction * STRIDE + nodes + shift, opposite * STRIDE + nodes]))
    return np.vstack(pairs)


def _velocity(f: np.ndarray, force: float) -> np.ndarray:
    moments = (MOMENTS @ f.reshape(9, -1))[:, MARGIN:-MARGIN].reshape(3, HEIGHT, WIDTH)
    moments[:, SOLID] = 0
    density = 1 + moments[0]
    velocity = moments[1:] / density
    velocity[1] += f32(force / 2)
    if not (density.min() >= 0.2 and density.max() <= 5 and np.abs(velocity).max() <= 0.3):
        raise FlareError("The flow is too fast for the wake's lattice. Move the cylinder more gently.")
    return velocity


def _film(velocity: np.ndarray, position: float) -> np.ndarray:
    """The vorticity as a camera at rest in the laboratory sees it."""
    shift = int(np.floor(-position))
    if abs(shift) > 2 * DIAMETER:
        raise FlareError("The cylinder has left the picture. Keep u within 2 diameters of zero.")

    def view(field: np.ndarray, down: int = 0, right: int = 0) -> np.ndarray:
        return field[40 + shift + down : 105 + shift + down, 28 + right : 220 + right]

    def pixels(field: np.ndarray) -> np.ndarray:
        part = f32(-position - shift)
        rows = (1 - part) * field[:-1] + part * field[1:]
        rows = rows[::2] + rows[1::2]
        return (rows[:, ::2] + rows[:, 1::2]) / 4

    vx, vy = velocity
    vorticity = view(CLEAR) * (view(vy, 0, 1) - view(vy, 0, -1) - view(vx, 1) + view(vx, -1)) / 2
    solid = pixels(view(SOLID))
    return (1 - solid) * (0.5 + 0.47 * np.tanh(pixels(vorticity) / 0.012)) + 0.06 * solid


@njit(cache=True, nogil=True)
def _advance(
    f: np.ndarray, spare: np.ndarray, force: np.ndarray, far_field: np.ndarray, walls: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Take one step for each entry of `force`. Returns the two buffers, the current one first."""
    for step in range(len(force)):
        _collide_and_stream(f, spare, f32(force[step]))
        f, spare = spare, f
        for landed, bounced in walls:
            f[bounced] = f[landed]
        for direction in range(9):
            grid = f[direction * STRIDE + MARGIN :][:NODES].reshape(HEIGHT, WIDTH)
            for row in range(HEIGHT):
                grid[row, 0], grid[row, -1] = far_field[step, direction], grid[row, -2]
            grid[0] = grid[-1] = far_field[step, direction]
    return f, spare


@njit(cache=True, error_model="numpy", fastmath={"contract"})
def _collide_and_stream(f: np.ndarray, out: np.ndarray, force: np.float32) -> None:
    """Relax every node with Guo's forcing, and push the result to its neighbours.

    The loop is one flat run with constant offsets, so that it compiles to vector instructions. What wraps around the
    end of a row, or comes out of the cylinder, is overwritten afterwards.
    """
    rate, forcing = f32(1 / RELAXATION_TIME), f32(1 - 0.5 / RELAXATION_TIME) * force
    for k in range(MARGIN, MARGIN + NODES):
        f0, f1, f2, f3, f4 = f[k], f[k + STRIDE], f[k + 2 * STRIDE], f[k + 3 * STRIDE], f[k + 4 * STRIDE]
        f5, f6, f7, f8 = f[k + 5 * STRIDE], f[k + 6 * STRIDE], f[k + 7 * STRIDE], f[k + 8 * STRIDE]
        excess = f0 + (f1 + f5) + (f2 + f6) + (f3 + f7) + (f4 + f8)
        density = f32(1) + excess
        vx = ((f1 - f5) + (f3 - f7) - (f4 - f8)) / density
        vy = ((f2 - f6) + (f3 - f7) + (f4 - f8)) / density + force / f32(2)
        common = rate * (excess / density - f32(1.5) * (vx * vx + vy * vy)) - f32(3) * forcing * vy
        axial = density / f32(9)  # A rounded factor of 1/9 would add a little momentum at every step.
        diagonal = axial / f32(4)
        out[k] = f0 - rate * f0 + f32(4) * axial * common
        out[k + STRIDE + 1], out[k + 5 * STRIDE - 1] = _relax(f1, f5, axial, common, vx, f32(0))
        out[k + 2 * STRIDE + WIDTH], out[k + 6 * STRIDE - WIDTH] = _relax(f2, f6, axial, common, vy, forcing)
        out[k + 3 * STRIDE + WIDTH + 1], out[k + 7 * STRIDE - WIDTH - 1] = _relax(
            f3, f7, diagonal, common, vy + vx, forcing
        )
        out[k + 4 * STRIDE + WIDTH - 1], out[k + 8 * STRIDE - WIDTH + 1] = _relax(
            f4, f8, diagonal, common, vy - vx, forcing
        )


@njit(inline="always")
def _relax(forward: f32, backward: f32, mass: f32, common: f32, velocity: f32, forcing: f32) -> tuple[f32, f32]:
    """Two opposite populations after the collision, given the velocity and the forcing along the first."""
    rate = f32(1 / RELAXATION_TIME)
    even = common + velocity * (f32(4.5) * rate * velocity + f32(9) * forcing)
    odd = f32(3) * (rate * velocity + forcing)
    return forward - rate * forward + mass * (even + odd), backward - rate * backward + mass * (even - odd)
