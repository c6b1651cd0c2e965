"""Every stage's state as bytes: strict JSON with a version and a checksum, and never a pickle."""

import base64
import hashlib
import json
import math
import re
import zlib
from collections.abc import Collection
from typing import Any

import numpy as np

from fdi.errors import SnapshotError

FORMAT = 2
_KIND = "fdi snapshot"
_NUMERIC = re.compile(r"[<|][biufc]\d\d?")
# Arrays of this many bytes are packed. The limit keeps a small file from unpacking to a vast one.
_PACKED = range(1024, 2**27)
# A smaller state is not worth packing, and is written in format 1.
_LARGEST_PLAIN = 2**16

Captured = dict[str, dict[str, Any]]


def encode(states: Captured, config_digest: str) -> bytes:
    stages: Captured = {stage: {} for stage in states}
    size = sum(getattr(value, "nbytes", 0) for own in states.values() for value in own.values())
    packs = size > _LARGEST_PLAIN
    places: dict[tuple[Any, ...], list[str]] = {}
    for stage, entries in states.items():
        for name, value in entries.items():
            place = first = [stage, name]
            is_packed = packs and isinstance(value, np.ndarray) and value.nbytes in _PACKED
            if is_packed:
                first = places.setdefault((value.dtype, value.shape, value.tobytes()), place)
            entry = _encode_entry(value, is_packed) if first is place else {"same_as": first}
            stages[stage][name] = entry
    header = {"kind": _KIND, "format": FORMAT if packs else 1, "config": config_digest}
    return _dump(header | {"checksum": _checksum(stages), "stages": stages})


def decode(blob: bytes, config_digest: str) -> Captured:
    try:
        snapshot = json.loads(blob)
        check_header(snapshot, _KIND, FORMAT)
        if snapshot["checksum"] != _checksum(snapshot["stages"]):
            raise SnapshotError("the snapshot is damaged: its checksum does not match")
        if snapshot["config"] != config_digest:
            raise SnapshotError(
                "the snapshot was made for another config: its signals, model, faults or "
                "monitors differ from this detector's"
            )
        stages = snapshot["stages"]
        return {
            stage: {name: _decode_entry(stages, stage, name) for name in entries.keys()}  # noqa: SIM118
            for stage, entries in stages.items()
        }
    except (AttributeError, KeyError, RecursionError, TypeError, ValueError):
        raise SnapshotError("this is not an fdi snapshot, or it is cut short or damaged") from None


def config_of(blob: bytes) -> str | None:
    try:
        return str(json.loads(blob)["config"])
    except (KeyError, RecursionError, TypeError, ValueError):
        return None


def glance(blob: bytes) -> tuple[int, list[int]]:
    """With no config to hand: its count of samples, and the places of the monitors in alarm."""
    states = decode(blob, str(config_of(blob)))
    latches = [
        state["latch"]
        for name, state in sorted(states.items(), key=_place)
        if name.endswith(".alarm")
    ]
    return int(states["clock"]["index"]), [n for n, latch in enumerate(latches) if latch[0]]


def _place(stage: tuple[str, Any]) -> tuple[int, str]:
    return len(stage[0]), stage[0]


def with_current_names(states: Captured, wanted: Collection[str]) -> Captured:
    """Release 1 had no watch for blindness, and fixed preprocessing stages."""
    states = dict(states)
    renamed: Captured = {n: {} for n in wanted if n.endswith(".blindness") and n not in states}
    if "rounding" in states:
        renamed["signals.rounding"] = states.pop("rounding")
    if "daily" in states:
        renamed |= {"local_clock": states.pop("daily"), "signals.daily": {}}
    if "tidying" in states:
        both = states.pop("tidying")
        if np.shape(both.get("signals", 0))[1:] != (2,):
            raise refusal("tidying", "'signals' is not an array of two columns")
        renamed |= {"signals.spikes": both, "signals.hold": {"last": both["signals"][:, 0]}}
    return states | {name: state for name, state in renamed.items() if name in wanted}


def refusal(stage: str, problem: str) -> SnapshotError:
    return SnapshotError(f"the snapshot is damaged: in stage {stage!r}, entry {problem}")


def check_header(header: dict[str, Any], kind: str, newest: int) -> None:
    if header["kind"] != kind:
        raise ValueError
    if header["format"] > newest:
        raise SnapshotError(
            f"the snapshot has format {header['format']}, from a newer fdi; "
            f"this one reads up to format {newest}"
        )


def _encode_entry(value: Any, is_packed: bool) -> dict[str, Any]:
    if isinstance(value, dict):
        return {"random": value}
    array = np.asarray(value)
    array = array.astype(array.dtype.newbyteorder("<"))
    key, content = "data", array.tobytes()
    if is_packed:
        # The first bytes of all the numbers, then the second, and so on: alike ones come in runs.
        planes = np.frombuffer(content, np.uint8).reshape(-1, array.itemsize).T.tobytes()
        packer = zlib.compressobj(strategy=zlib.Z_RLE)
        key, content = "packed", packer.compress(planes) + packer.flush()
    return {
        "dtype": array.dtype.str,
        "shape": list(array.shape) if isinstance(value, np.ndarray) else None,
        key: base64.b64encode(content).decode(),
    }


def _decode_entry(stages: Captured, stage: str, name: str) -> Any:
    try:
        entry = stages[stage][name]
        if "same_as" in entry:
            other_stage, other_name = entry["same_as"]
            entry = stages[other_stage][other_name]
        if isinstance(entry.get("random"), dict):
            return entry["random"]
        if _NUMERIC.fullmatch(entry["dtype"]):
            content = base64.b64decode(entry["data"]) if "data" in entry else _unpacked(entry)
            array = np.frombuffer(content, dtype=entry["dtype"])
            return array.item() if entry["shape"] is None else array.reshape(entry["shape"])
    except (AttributeError, KeyError, OverflowError, TypeError, ValueError, zlib.error):
        pass
    raise refusal(stage, f"{name!r} is not a number, an array of numbers or a random generator")


def _unpacked(entry: dict[str, Any]) -> bytes:
    width = np.dtype(entry["dtype"]).itemsize
    if (size := width * math.prod(map(int, entry["shape"]))) not in _PACKED:
        raise ValueError
    planes = zlib.decompressobj().decompress(base64.b64decode(entry["packed"]), size + 1)
    return np.frombuffer(planes, np.uint8).reshape(width, -1).T.tobytes()


def _dump(value: Any) -> bytes:
    def as_list(array: Any) -> Any:  # some bit generators keep their state in arrays
        return array.tolist()

    return json.dumps(value, separators=(",", ":"), sort_keys=True, default=as_list).encode()


def _checksum(stages: Any) -> str:
    return hashlib.sha256(_dump(stages)).hexdigest()
