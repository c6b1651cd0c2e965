"""A detector inside an asyncio service that is stopped in mid-fault and started again.

python examples/asyncio_service.py
"""

import asyncio
import tempfile
from pathlib import Path

import fdi

CONFIG = Path(__file__).with_name("tanks.toml")


async def read_plant(history, queue):
    """Stands in for a client of the plant's network. A full queue makes it wait."""
    for time, sample in zip(history.index, history.to_dict("records"), strict=True):
        await queue.put((sample, time))
    await queue.put(None)


async def watch(detector, queue):
    """The only task that feeds the detector. A sample takes too little time to need a thread."""
    while (reading := await queue.get()) is not None:
        try:
            events = detector.update(*reading)
        except fdi.DataError as error:  # the detector is as it was
            print(f"refused: {error}")
            continue
        for event in events:
            print(event)


def load(state):
    """Slow: it may search for a threshold, and the first sample loads the compiled code."""
    detector = fdi.load(CONFIG)
    detector.update([None] * len(detector.signals), time=0)
    detector.reset()
    if state.exists():
        detector.restore(state.read_bytes())
    return detector


def save(snapshot, state):
    draft = state.with_suffix(".new")
    draft.write_bytes(snapshot)
    draft.replace(state)


async def serve(history, state):
    detector = await asyncio.to_thread(load, state)
    print(f"started at sample {detector.index}")
    queue = asyncio.Queue(maxsize=100)
    try:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(read_plant(history[detector.index :], queue))
            tasks.create_task(watch(detector, queue))
    finally:  # on Ctrl-C too
        await asyncio.to_thread(save, detector.snapshot(), state)


if __name__ == "__main__":
    fault = fdi.Injection("level1 bias", start=300, stop=450)
    history = fdi.simulate(CONFIG, 600, faults=[fault], start="2024-03-14T06:00:00Z")
    with tempfile.TemporaryDirectory() as folder:
        state = Path(folder, "tanks.snapshot")
        asyncio.run(serve(history[:400], state))
        asyncio.run(serve(history, state))
