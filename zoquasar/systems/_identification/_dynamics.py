"""The dynamics (A, C) of a linear model, in output-normal form.

In that form the stack of C on A / radius has orthonormal columns. It holds every
pole within `radius`, stays well conditioned at repeated poles, and leaves exactly
outputs × order directions that change the model.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg


class Dynamics(NamedTuple):
    a: np.ndarray
    c: np.ndarray
    radius: float

    def tangents(self) -> tuple[np.ndarray, np.ndarray]:
        """(P, Q) such that a step S, shaped like C, adds PS to A and QS to C."""
        stack = np.vstack([self.c, self.a / self.radius])
        complement = np.linalg.qr(stack, mode="complete")[0][:, len(self.a) :]
        return self.radius * complement[len(self.c) :], complement[: len(self.c)]

    def moved(self, step: np.ndarray) -> "Dynamics":
        to_a, to_c = self.tangents()
        return _nearest_normal(self.a + to_a @ step, self.c + to_c @ step, self.radius)


def _nearest_normal(a: np.ndarray, c: np.ndarray, radius: float) -> Dynamics:
    stack = scipy.linalg.polar(np.vstack([c, a / radius]))[0]
    return Dynamics(radius * stack[len(c) :], stack[: len(c)], radius)


def spectral_radius(a: np.ndarray) -> float:
    return float(np.abs(np.linalg.eigvals(a)).max())


def triangular_root(rows: np.ndarray) -> np.ndarray:
    """An upper triangle R with RᵀR = rowsᵀ rows."""
    return np.asarray(np.linalg.qr(rows, mode="r"))


def _reflect_poles(a: np.ndarray, radius: float) -> np.ndarray:
    """Mirror the poles outside a circle to its inside, and leave the others."""
    triangle, basis = scipy.linalg.schur(a)
    start = 0
    while start < len(a):
        paired = start + 1 < len(a) and triangle[start + 1, start] != 0
        block = slice(start, start + 1 + paired)
        excess = spectral_radius(triangle[block, block]) / radius
        if excess > 1 - 1e-6:
            triangle[block, block] *= min(excess**-2, 1 - 2e-6)
        start = block.stop
    return basis @ triangle @ basis.T


def output_normal(a: np.ndarray, c: np.ndarray, radius: float) -> Dynamics:
    """Change coordinates, after mirroring any pole beyond `radius`."""
    a = _reflect_poles(a, radius)
    # A square root of the observability Gramian, by doubling. The small identity
    # keeps it invertible where a state is unobservable.
    root = np.vstack([c, 1e-12 * np.eye(len(a))])
    power = a / radius
    for _ in range(40):
        root = triangular_root(np.vstack([root, root @ power]))
        power = power @ power
        if not 1e-16 < np.abs(power).max() < 1e16:
            break
    a, c = (
        scipy.linalg.solve_triangular(root, x.T, trans="T").T for x in (root @ a, c)
    )
    return _nearest_normal(a, c, radius)


def free_response(a: np.ndarray, c: np.ndarray, length: int) -> np.ndarray:
    """C Aᵗ for t below `length`, of shape (outputs, order, time)."""
    rows, power = c, a
    while len(rows) < length * len(c):
        rows = np.vstack([rows, rows[: length * len(c) - len(rows)] @ power])
        power = power @ power
        power[np.abs(power) < 1e-30] = 0  # subnormal numbers are slow
    return np.ascontiguousarray(rows.reshape(length, *c.shape).transpose(1, 2, 0))


def truncated(
    dynamics: Dynamics, b: np.ndarray, order: int, length: int
) -> tuple[np.ndarray, np.ndarray]:
    """Balanced truncation: (A, C) of the states that the inputs move most."""
    a, c, radius = dynamics
    reached = free_response(a.T / radius, b.T, length)
    kept = np.linalg.eigh(np.sum(reached @ reached.mT, axis=0))[1][:, -order:]
    return kept.T @ a @ kept, c @ kept
