"""The finite-element model of the two-storey frame, with 312 degrees of freedom and 240 link springs.

The structure is the benchmark of Vlachas, Agathos, Tatsis, Brink and Chatzi (2021). All units are SI.
"""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

PLAN = [(0, 0), (7.5, 0), (15, 0), (15, 5), (7.5, 5), (0, 5)]
JOINTS = np.array([(x, y, z) for z in (0, 3.2, 6.4) for x, y in PLAN])
BEAMS = [(0, 1), (1, 2), (2, 3), (3, 4), (4, 5), (5, 0), (1, 4)]
NODES = len(JOINTS) + len(PLAN) + 4 * len(BEAMS)

YOUNG, SHEAR, DENSITY = 210e9, 210e9 / 2.6, 8000
AREA, TORSION, WEAK, STRONG = 5.383e-3, 2.043e-7, 1.336e-5, 3.692e-5
LINK_STIFFNESS = 2e8
DAMPING_RATIO = 0.02


class Modes(NamedTuple):
    """The frame at rest in all of its modes, each of unit mass."""

    stiffness: np.ndarray  # (modes,)
    damping: np.ndarray  # (modes,)
    load: np.ndarray  # (modes,), for a unit ground acceleration
    springs: np.ndarray  # (240, modes): the deformation of each link spring
    sensors: np.ndarray  # (36, modes): X and Y of each joint


@cache
def modes() -> Modes:
    stiffness, mass, springs = _assemble()
    squares, shapes = eigh(stiffness + LINK_STIFFNESS * springs.T @ springs, mass)
    first, second = np.sqrt(squares[:2])
    damping = 2 * DAMPING_RATIO * (first * second + squares) / (first + second)
    # The benchmark loads the joints alone, by their lumped masses, at 45° in plan.
    horizontal = _freedoms(range(len(JOINTS)))[:, :2].ravel()
    lumped = mass.diagonal() * mass.sum() / mass.diagonal().reshape(-1, 6)[:, :3].sum()
    load = -lumped[horizontal] / np.sqrt(2) @ shapes[horizontal]
    return Modes(squares, damping, load, springs @ shapes, shapes[horizontal])


def _freedoms(nodes: range | list[int]) -> np.ndarray:
    return 6 * np.array(nodes)[:, None] + np.arange(6)


def _members() -> Iterator[tuple[tuple[int, bool], tuple[int, bool]]]:
    """Both ends of each member: the joint, and whether a link lies between the two."""
    for position in range(6):
        yield (position, False), (position + 6, True)
        yield (position + 6, False), (position + 12, False)
    for floor in (6, 12):
        yield from (((floor + a, True), (floor + b, True)) for a, b in BEAMS)


def _assemble() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The stiffness and the mass of the members, and the map from displacements to spring deformations."""
    stiffness, mass = np.zeros((2, 6 * NODES, 6 * NODES))
    node = np.eye(NODES)
    links = [node[joint] for joint in range(len(PLAN))]
    spare = iter(range(len(JOINTS), NODES))
    for ends in _members():
        nodes = [next(spare) if linked else joint for joint, linked in ends]
        links += [node[own] - node[joint] for own, (joint, linked) in zip(nodes, ends, strict=True) if linked]
        block = np.ix_(*[_freedoms(nodes).ravel()] * 2)
        element = _element(JOINTS[ends[1][0]] - JOINTS[ends[0][0]])
        stiffness[block] += element[0]
        mass[block] += element[1]
    return stiffness, mass, np.kron(links, np.eye(6))


def _element(span: np.ndarray) -> np.ndarray:
    """The stiffness and the consistent mass (2, 12, 12) of an Euler-Bernoulli member, in global axes."""
    length = np.linalg.norm(span)
    stiffness, mass = local = np.zeros((2, 12, 12))
    # The negative coupling of the torsional mass is the benchmark's.
    for ends, rigidity, inertia, coupling in (([0, 6], YOUNG * AREA, AREA, 1), ([3, 9], SHEAR * TORSION, TORSION, -1)):
        stiffness[np.ix_(ends, ends)] = rigidity / length * np.array([[1, -1], [-1, 1]])
        mass[np.ix_(ends, ends)] = DENSITY * inertia * length / 6 * np.array([[2, coupling], [coupling, 2]])
    bending = np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]])
    moving = np.array([[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]])
    for ends, moment, arm in (([1, 5, 7, 11], WEAK, length), ([2, 4, 8, 10], STRONG, -length)):
        arms = np.outer([1, arm, 1, arm], [1, arm, 1, arm])
        stiffness[np.ix_(ends, ends)] = YOUNG * moment / length**3 * arms * bending
        mass[np.ix_(ends, ends)] = DENSITY * AREA * length / 420 * arms * moving
    along = span / length
    across = np.array([0, 1, 0]) if span[2] else np.cross([0, 0, 1], along)
    rotation = np.kron(np.eye(4), [along, across, np.cross(along, across)])
    return rotation.T @ local @ rotation
