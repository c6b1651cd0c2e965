"""Three hours of a quadruple-tank plant: a level sensor goes off, and later a pump weakens."""

from pathlib import Path

import numpy as np

import fdi

detector = fdi.load(Path(__file__).with_name("tanks.toml"))

set_points = np.random.default_rng(0).uniform(2.5, 3.5, size=(18, 2))
readings = fdi.simulate(
    detector,
    inputs=np.repeat(set_points, 120, axis=0),
    faults=[
        fdi.Injection("level1 bias", start=372, stop=720),
        fdi.Injection("pump2 error", start=1440, stop=1800),
    ],
    start="2025-03-14 10:00",
)

print("Simulated: level1 reads 0.6 cm high from 10:31 to 11:00;")
print("           pump2 delivers 0.2 V too little from 12:00 to 12:30.\n")
for event in detector.run(readings).events:
    print(event)
