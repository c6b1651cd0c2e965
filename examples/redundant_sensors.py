"""An hour of a hoist: two encoders disagree, and only the tachometer can say which is wrong."""

from pathlib import Path

import fdi

plant = Path(__file__).with_name("redundant_sensors.toml")
detector = fdi.load(fdi.design_bank(plant, disturbances=["load"]))

readings = fdi.simulate(
    detector,
    3600,
    faults=[
        fdi.Injection("load", start=300, stop=3000),
        fdi.Injection("tachometer", start=900, stop=1200),
        fdi.Injection("encoder_b", start=2400, size=0.2),
    ],
    start="2025-03-14 10:00",
)

print("Simulated: a load, which is no fault, from 10:05 to 10:50;")
print("           the tachometer reads 0.03 m/s high from 10:15 to 10:20;")
print("           encoder_b slips by 0.2 m at 10:40.\n")
for event in detector.run(readings).events:
    print(event)
