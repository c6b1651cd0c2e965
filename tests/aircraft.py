"""The textbook VTOL aircraft at 135 knots, at 10 Hz, under LQR feedback from its own sensors."""

import control
import numpy as np

_RATES = [
    [-0.0366, 0.0271, 0.0188, -0.4555],
    [0.0482, -1.01, 0.0024, -4.0208],
    [0.1002, 0.3681, -0.707, 1.42],
    [0, 0, 1, 0],
]
_CONTROLS = [[0.4422, 0.1761], [3.5446, -7.5922], [-5.52, 4.49], [0, 0]]
_SENSORS = [[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 1, 0], [0, 1, 1, 1]]
A, B, C, _ = control.ssdata(control.ss(_RATES, _CONTROLS, _SENSORS, 0).sample(0.1))
_FEEDBACK = control.dlqr(A, B, np.eye(4), np.eye(2))[0] @ np.linalg.inv(C)
VTOL = {"A": A, "B": B, "C": C, "Q": 1e-4 * np.eye(4), "R": 0.0025 * np.eye(4)}


def flight(rows, seed, biases, start=200):
    """Commands and readings. `biases` act on the 2 actuators and the 4 sensors from `start` on."""
    rng, state, data = np.random.default_rng(seed), np.zeros(4), np.empty((rows, 6))
    for t in range(rows):
        on_inputs, on_outputs = np.split(np.multiply(biases, t >= start), [2])
        readings = C @ state + 0.05 * rng.standard_normal(4) + on_outputs
        commands = 0.5 * np.sin([t / 13, t / 29]) - _FEEDBACK @ readings
        data[t] = *commands, *readings
        state = A @ state + B @ (commands + on_inputs) + 0.01 * rng.standard_normal(4)
    return data
