"""A generator's signatures are what faults really do to its residual."""

import numpy as np
from numpy.linalg import norm

from fdi._util.arrays import FloatArray
from fdi.contracts import Fault, Plant
from fdi.testing._bench import LENGTH, ONSET, Bench, record
from fdi.testing._drivers import Trial
from fdi.testing._failure import BreachError

_ROWS = 30
# A signature may be approximate. A wrong sign, scale or direction is further off than this.
_TOLERANCE = 0.5
# In the outputs' deviations. A curved generator responds linearly only to a small fault, and one
# that moves in steps, as a tree does, only to a large one.
_SMALL, _LARGE = 0.01, 1.0


def check_signatures(bench: Bench, trial: Trial) -> None:
    plant, described = bench.plant, trial.fresh().stage.residual
    if described.signatures is None:
        return
    listed = [fault for fault in plant.faults if fault.has_known_course]
    faults = [*plant.sensor_biases(), *listed]
    stated, shape = described.signatures(faults, _ROWS), (len(faults), _ROWS, described.size)
    if np.shape(stated) != shape:
        problem = f"they have shape {np.shape(stated)}, not {shape}"
        raise BreachError("signatures", problem, "return an array of faults × length × components")
    healthy = record(plant, LENGTH, seed=3)
    spread = healthy[:, len(plant.inputs) :].std(axis=0).min()
    usual = trial.fresh().feed(healthy)
    for fault, signature in zip(faults, stated, strict=True):
        effect = _effect(plant, fault, healthy)
        for size in (_LARGE * spread, _SMALL * spread):
            faulty = trial.fresh().feed(healthy + size * effect)
            real = (faulty - usual)[ONSET : ONSET + _ROWS] / size
            scale = max(norm(real), norm(signature), 1e-6 * np.abs(stated).max())
            if not norm(real - signature) > _TOLERANCE * scale:
                break
        else:
            row, column = np.unravel_index(np.abs(real - signature).argmax(), real.shape)
            raise BreachError(
                "signatures",
                f"{row} samples into the fault {fault.name!r}, at size 1, "
                f"{described.names[column]} has moved by {real[row, column]:.3g}, "
                f"but its signature says {signature[row, column]:.3g}",
                "pass the fault through the same arithmetic as the readings, scaling included",
            )


def _effect(plant: Plant, fault: Fault, healthy: FloatArray) -> FloatArray:
    """What the fault, at size 1 from `ONSET` on, adds to each row."""
    course = np.concatenate([np.zeros(ONSET), fault.shape(LENGTH - ONSET)])
    effect, first = np.zeros_like(healthy), len(plant.inputs)
    if plant.model is None or not (fault.input.any() or fault.state.any()):
        effect[:, first:] = np.outer(course, fault.output)
        return effect
    faulty, usual = (
        plant.model.simulate(healthy[:, :first].copy(), own, plant.model.first_state(), None)[0]
        for own in ([(fault, _SMALL * course)], [])
    )
    effect[:, first:] = (faulty - usual) / _SMALL
    return effect
