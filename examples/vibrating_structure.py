"""A three-storey frame in the wind: a storm raises no alarm, and a weakened storey is named."""

import numpy as np

import fdi

STIFFNESS = np.array([400.0, 400.0, 400.0])  # of each storey, over a floor's mass, in 1/s²
HEALTHY, WEAKENED = np.ones(3), np.array([1, 0.95, 1])
MINUTE = 1200  # samples


def frame(strength, wind=1.0):
    """The state is the floors' positions, then their speeds. Nobody measures the wind."""
    drift = np.eye(3) - np.eye(3, k=-1)
    springs = drift.T @ np.diag(STIFFNESS * strength) @ drift
    dampers = 0.3 * np.eye(3) + 0.4 * drift.T @ drift
    return {
        "continuous": True,
        "A": np.block([[np.zeros((3, 3)), np.eye(3)], [-springs, -dampers]]),
        "C": np.eye(3, 6),
        "Q": np.diag([0, 0, 0, 1, 1, 1]) * (100 * wind) ** 2,
        "R": 0.05**2 * np.eye(3),
    }


signals = {"outputs": ["floor1", "floor2", "floor3"], "period": 0.05}
storeys = [
    {"name": f"storey {i + 1} stiffness in %", "model": frame(1 - 0.01 * np.eye(3)[i]), "size": -1}
    for i in range(3)
]
monitor = {
    "name": "sway",
    "residual": "instrumental",
    # A number spares the example a calibration. Leave it out, and set false_alarm_every.
    "decision": {"kind": "chi2", "threshold": 70},
    "diagnosis": {"kind": "sensitivity", "parameters": storeys},
}
detector = fdi.load({"signals": signals, "model": frame(HEALTHY), "monitors": [monitor]})

print("Simulated: a storm from sample 6000 to 12000;")
print("           storey 2 loses 5% of its stiffness at sample 18000.\n")
spells = [frame(HEALTHY), frame(HEALTHY, wind=5), frame(HEALTHY), frame(WEAKENED)]
for seed, spell in enumerate(spells):
    readings = fdi.simulate({"signals": signals, "model": spell}, 5 * MINUTE, seed=seed)
    for event in detector.run(readings).events:
        print(event)
