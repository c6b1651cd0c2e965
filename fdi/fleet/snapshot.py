"""A fleet's snapshot: gzipped JSON Lines. After a header come each asset's name and snapshot."""

import gzip
import io
import json
import zlib
from collections.abc import Iterable, Iterator

from fdi.detector.snapshot import check_header
from fdi.errors import SnapshotError

FORMAT = 1
_KIND = "fdi fleet snapshot"


def encode(snapshots: Iterable[tuple[str, bytes]]) -> bytes:
    packed = io.BytesIO()
    with gzip.GzipFile(fileobj=packed, mode="wb", compresslevel=1, mtime=0) as lines:
        lines.write(json.dumps({"kind": _KIND, "format": FORMAT}).encode() + b"\n")
        for name, blob in snapshots:
            lines.write(json.dumps(name).encode() + b"\n" + blob + b"\n")
    return packed.getvalue()


def decode(blob: bytes) -> Iterator[tuple[str, bytes]]:
    """Damage may come to light only at the end, so act on nothing before then."""
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(blob)) as lines:
            check_header(json.loads(lines.readline()), _KIND, FORMAT)
            while name := lines.readline():
                yield str(json.loads(name)), lines.readline()
    except (EOFError, KeyError, OSError, RecursionError, TypeError, ValueError, zlib.error):
        raise SnapshotError(
            "this is not the snapshot of a fleet, or it is cut short or damaged"
        ) from None
