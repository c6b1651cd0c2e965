"""A chain of masses and springs, fixed at one end and shaken by forces that nobody measures."""

import numpy as np
import scipy.linalg
import scipy.signal

STIFFNESS = (1.0, 1.0, 1.0)
DAMPING = 0.02  # of critical, in every mode of the healthy chain
SENSOR_NOISE = 0.05  # about 1% of the positions at level 1
PERIOD = 1.0
OUTPUTS = ["x1", "x2", "x3"]

# Taps of the filter that colours the forces; "pole" has a tail with no end, 0.6ᵏ.
COLOURS = {
    "white": ([1.0], [1.0]),
    "low": ([1.0, 1.5, 1.0, 0.5], [1.0]),
    "high": ([1.0, -0.8], [1.0]),
    "pole": ([1.0], [1.0, -0.6]),
}


def weakened(spring, loss=0.03):
    return tuple(k * (1 - loss * (i == spring)) for i, k in enumerate(STIFFNESS))


def stiffness_matrix(stiffness):
    """Spring i ties mass i to the one before it, and the first to the ground. Masses are 1."""
    stretch = np.eye(len(stiffness)) - np.eye(len(stiffness), k=-1)
    return stretch.T @ np.diag(stiffness) @ stretch


def matrices(stiffness=STIFFNESS):
    """Discrete A, the effect of held forces, and C. The state is positions, then speeds."""
    n = len(stiffness)
    damping = 2 * DAMPING * scipy.linalg.sqrtm(stiffness_matrix(STIFFNESS)).real
    rates = np.zeros((3 * n, 3 * n))
    rates[:n, n : 2 * n] = np.eye(n)
    rates[n : 2 * n] = np.hstack([-stiffness_matrix(stiffness), -damping, np.eye(n)])
    sampled = scipy.linalg.expm(rates * PERIOD)[: 2 * n]
    return sampled[:, : 2 * n], sampled[:, 2 * n :], np.eye(n, 2 * n)


def model(stiffness=STIFFNESS):
    """The `model` of a config, under white forces of level 1."""
    A, forcing, C = matrices(stiffness)
    return {"A": A, "C": C, "Q": forcing @ forcing.T, "R": SENSOR_NOISE**2 * np.eye(len(C))}


class Chain:
    """Each `run` goes on from where the last ended."""

    def __init__(self, seed):
        self._rng = np.random.default_rng(seed)
        self._state = np.zeros(2 * len(STIFFNESS))
        self.run(1000)

    def run(self, samples, stiffness=STIFFNESS, level=1.0, colour="white"):
        """The measured positions. `level` scales the forces: one number, or one for each mass."""
        A, forcing, C = matrices(stiffness)
        white = self._rng.standard_normal((samples, len(C)))
        forces = scipy.signal.lfilter(*COLOURS[colour], white, axis=0) * level
        poles, shapes = np.linalg.eig(A)
        drives = np.linalg.solve(shapes, forcing) @ forces.T
        starts = poles * np.linalg.solve(shapes, self._state)
        modes = [
            scipy.signal.lfilter([1.0], [1.0, -pole], drive, zi=[start])[0]
            for pole, drive, start in zip(poles, drives, starts, strict=True)
        ]
        states = (shapes @ modes).real.T
        self._state = states[-1]
        return states @ C.T + SENSOR_NOISE * self._rng.standard_normal((samples, len(C)))

    def weather(self, spells, samples=5000, stiffness=STIFFNESS):
        """Spells that each jump to a new colour, level (0.2 to 5) and share for each mass."""
        rng, parts = self._rng, []
        for _ in range(spells):
            level = 5 ** rng.uniform(-1, 1) * 2 ** rng.uniform(-1, 1, len(stiffness))
            parts.append(self.run(samples, stiffness, level, rng.choice(list(COLOURS))))
        return np.vstack(parts)
