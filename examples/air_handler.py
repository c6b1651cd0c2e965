"""A day of an air-handling unit: a thermometer goes off, and later the heating valve leaks."""

import numpy as np

import fdi
from fdi.contracts import NonlinearModel


@fdi.register
class AirHandler(NonlinearModel):
    """A damper mixes outdoor and room air, a hot-water coil heats it, and it warms the room.

    Temperatures are in °C, and the damper and the valve go from 0 (shut) to 1.
    """

    kind = "air_handler"
    continuous = True

    class Options(NonlinearModel.Options):
        water: float = 70.0
        """The temperature of the coil's water."""

    def dynamics(self, x, u):
        (mixed, supply, room), (outdoor, damper, valve) = x, u
        effectiveness = 0.6 * (1 - np.exp(-1.5 * valve))
        return [
            (room + damper * (outdoor - room) - mixed) / 120,
            (mixed + effectiveness * (self.options.water - mixed) - supply) / 240,
            (supply - room) / 1800 + (outdoor - room) / 2700,
        ]

    def measure(self, x, u):
        return x


config = {
    "false_alarm_every": "30d",
    "signals": {
        "inputs": ["outdoor", "damper", "valve"],
        "outputs": ["mixed", "supply", "room"],
        "period": "60s",
    },
    "model": {
        "kind": "air_handler",
        "x0": [16.3, 31.7, 21.0],
        "u0": [5.0, 0.3, 0.43],
        "Q": 1e-5 * np.eye(3),
        "R": 0.15**2 * np.eye(3),
    },
    "faults": [
        {"name": "mixed-air sensor", "sensor": "mixed", "size": 1.0},
        {"name": "supply sensor", "sensor": "supply", "size": 1.0},
        {"name": "room sensor", "sensor": "room", "size": 1.0},
        {"name": "damper", "actuator": "damper", "size": 0.1},
        {"name": "heating valve", "actuator": "valve", "size": 0.05},
    ],
    "monitors": [{"name": "air", "residual": "ekf", "decision": "glr", "diagnosis": "glr_bank"}],
}
detector = fdi.load(config)

hours = np.arange(24 * 60) / 60
outdoor = 5 - 3 * np.cos(2 * np.pi * (hours - 3) / 24)
damper = np.where((hours >= 8) & (hours < 18), 0.35, 0.25)  # more fresh air in office hours
valve = 0.43 - 0.03 * (outdoor - 5)
readings = fdi.simulate(
    detector,
    inputs=np.column_stack([outdoor, damper, valve]),
    faults=[
        fdi.Injection("supply sensor", start=9 * 60, stop=11 * 60),
        fdi.Injection("heating valve", start=19 * 60, stop=21 * 60),
    ],
    start="2025-01-20 00:00",
)

print("Simulated: the supply sensor reads 1 °C high from 09:00 to 11:00;")
print("           the heating valve is 0.05 too far open from 19:00 to 21:00.\n")
for event in detector.run(readings).events:
    print(event)
