"""A Franka Emika Panda arm under joint position control, simulated in MuJoCo.

The figures of the arm are those of MuJoCo Menagerie's `panda_nohand.xml` (Google DeepMind, Apache-2.0).
"""

from collections.abc import Iterator
from functools import cache

import mujoco
import numpy as np
from numpy.typing import ArrayLike

from flare import Record, System

from .signals import TURN, chirp, plateaus, refine, sampled, sine, smoothstep

STEP = 0.002
STEPS_PER_SAMPLE = 10
TIME = STEP * np.arange(499 * STEPS_PER_SAMPLE + 1)[:, None]

HOME = np.array([0, 0, 0, -1.57079, 0, 1.57079, -0.7853])
DRIVEN = [0, 1, 3, 5]
REACH = np.array([0.45, 0.35, 0.45, 0.40])
MARKERS = np.array([[45, 15, 0], [-35, 25, 40], [25, -45, 30], [-25, -35, 70], [50, 40, 80]]) / 1000

# Offset from the parent, quarter turns about x, range, position gain, torque limit.
JOINTS = [
    ("0 0 0.333", 0, "-2.8973 2.8973", 4500, 87),
    ("0 0 0", -1, "-1.7628 1.7628", 4500, 87),
    ("0 -0.316 0", 1, "-2.8973 2.8973", 3500, 87),
    ("0.0825 0 0", 1, "-3.0718 -0.0698", 3500, 87),
    ("-0.0825 0.384 0", -1, "-2.8973 2.8973", 2000, 12),
    ("0 0 0", 1, "-0.0175 3.7525", 2000, 12),
    ("0.088 0 0", 1, "-2.8973 2.8973", 2000, 12),
]
# Mass, centre of mass, inertia tensor.
LINKS = [
    (4.970684, "0.003875 0.002081 -0.04762", "0.70337 0.70661 0.009117 -0.000139 0.006772 0.019169"),
    (0.646926, "-0.003141 -0.02872 0.003495", "0.007962 0.02811 0.025995 -0.003925 0.010254 0.000704"),
    (3.228604, "0.027518 0.039252 -0.066502", "0.037242 0.036155 0.01083 -0.004761 -0.011396 -0.012805"),
    (3.587895, "-0.05317 0.104419 0.027454", "0.025853 0.019552 0.028323 0.007796 -0.001332 0.008641"),
    (1.225946, "-0.011953 0.041065 -0.038437", "0.035549 0.029474 0.008627 -0.002117 -0.004037 0.000229"),
    (1.666555, "0.060149 -0.014117 -0.010517", "0.001964 0.004354 0.005433 0.000109 -0.001158 0.000341"),
    (0.735522, "0.010517 -0.004252 0.061597", "0.012516 0.010027 0.004815 -0.000428 -0.001196 -0.000741"),
]


class Robot(System):
    """A seven-link arm: four commanded joint angles (rad) move 35 markers (105 coordinates, m)."""

    def simulate(self, rng: np.random.Generator) -> Record:
        weights = rng.uniform(0.4, 1, (3, 1, 4))
        waves = sine(TIME, rng.uniform(0.12, 0.85, (3, 1, 4)), rng.uniform(0, TURN, (3, 1, 4)))
        return _play(_commands(rng.uniform(0.55, 1, 4) * (weights * waves).sum(axis=0) / weights.sum(axis=0)))

    def simulate_unseen(self, rng: np.random.Generator) -> Iterator[Record]:
        return (_play(_commands(motion)) for motion in _unseen_motions(rng))

    def respond(self, u: ArrayLike) -> Record:
        """The recording under the commands `u` (T, 4) of joints 1, 2, 4 and 6, 0.02 s apart, from the home pose."""
        return _play(refine(sampled(u, 4), STEPS_PER_SAMPLE))


def _commands(motion: np.ndarray) -> np.ndarray:
    """Fade in a motion that is given as a fraction of each joint's reach."""
    return HOME[DRIVEN] + REACH * motion * (1 - np.cos(np.pi * np.minimum(TIME, 1))) / 2


def _unseen_motions(rng: np.random.Generator) -> Iterator[np.ndarray]:
    t, draw = TIME, rng.uniform

    def staggered() -> np.ndarray:
        return draw(0.5, 1.1) * np.arange(4)

    def gate(start: np.ndarray | float, length: float, edge: float) -> np.ndarray:
        return smoothstep((t - start) / edge) * smoothstep((length - (t - start)) / edge)

    def poses(count: int, low: float, high: float) -> np.ndarray:
        return rng.choice([-1, 1], (count, 4)) * draw(low, high, (count, 4))

    yield draw(0.35, 0.5) * sine(t, draw(0.08, 0.12), staggered())
    yield (
        draw(0.2, 0.25) * sine(t, draw(0.75, 0.95), staggered())
        + draw(0.05, 0.1) * sine(t, draw(0.75, 0.95), staggered())
    )
    yield draw(0.5, 0.65) * sine(t, draw(0.3, 0.45))
    yield draw(0.5, 0.65) * sine(t, draw(0.35, 0.5)) * [1, -1, 1, -1]
    window = draw(1.8, 2.3)
    starts = 0.7 + window * np.arange(4)
    yield draw(0.55, 0.7) * sine(t - starts, draw(0.4, 0.5)) * gate(starts, window, draw(0.3, 0.4))
    yield draw(0.5, 0.6) * chirp(t, draw(0.1, 0.2, 4), draw(0.8, 0.95, 4), staggered())
    yield draw(0.5, 0.6) * chirp(t, draw(0.8, 0.95, 4), draw(0.1, 0.2, 4), staggered())
    levels = np.pad(poses(3, 0.15, 0.5), ((1, 1), (0, 0)))
    yield plateaus(t, levels, np.cumsum([1.3, *draw(2, 2.6, 3)]), draw(0.5, 0.6))
    length = draw(4, 5)
    yield draw(0.6, 0.7) * sine(t, draw(0.55, 0.7), staggered()) * gate(5 - length / 2, length, draw(0.5, 0.6))
    flip = plateaus(t, poses(1, 0.25, 0.6) * [[1], [-1]], draw(4.5, 5.5, 1), draw(1, 1.5))
    yield flip + 0.1 * sine(t, draw(0.25, 0.3), staggered())


@cache
def _arm() -> mujoco.MjModel:
    bodies, actuators = "", ""
    for index, (joint, link) in enumerate(zip(JOINTS, LINKS, strict=True)):
        (offset, turn, limits, gain, torque), (mass, centre, inertia) = joint, link
        bodies += f"""<body pos="{offset}" quat="1 {turn} 0 0">
            <inertial mass="{mass}" pos="{centre}" fullinertia="{inertia}"/>
            <joint name="q{index}" range="{limits}" armature="0.1" damping="1"/>"""
        actuators += f"""<position joint="q{index}" kp="{gain}" kv="{gain / 10}"
            ctrlrange="{limits}" forcerange="-{torque} {torque}"/>"""
    return mujoco.MjModel.from_xml_string(
        f"""<mujoco><compiler angle="radian"/><option timestep="{STEP}" integrator="implicitfast"/>
        <worldbody>{bodies}{"</body>" * len(LINKS)}</worldbody><actuator>{actuators}</actuator></mujoco>"""
    )


def _play(u: np.ndarray) -> Record:
    """Run the arm under one command for each step."""
    model = _arm()
    data = mujoco.MjData(model)
    data.qpos[:] = HOME
    mujoco.mj_kinematics(model, data)
    commands = np.tile(HOME, (len(u), 1))
    commands[:, DRIVEN] = u
    control, samples = data.ctrl, []
    for step, command in enumerate(commands):
        if step % STEPS_PER_SAMPLE == 0:
            # The link frames are one step older than the joint angles, as in the paper's data.
            samples.append((data.xpos[1:].copy(), data.xmat[1:].copy(), data.qpos.copy(), data.qvel.copy()))
        control[:] = command
        mujoco.mj_step(model, data)
    origins, rotations, angles, rates = map(np.array, zip(*samples, strict=True))
    markers = origins[:, :, None] + MARKERS @ rotations.reshape(-1, len(LINKS), 3, 3).swapaxes(2, 3)
    t = STEP * STEPS_PER_SAMPLE * np.arange(len(samples))
    return Record(t, u[::STEPS_PER_SAMPLE], markers.reshape(len(t), -1), np.hstack([angles, rates]))
