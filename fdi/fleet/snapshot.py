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


def decode(blob: bytes, longest: int) -> Iterator[tuple[str, bytes]]:
    """Damage may come to light only at the end, so act on nothing before then.

    A line of over `longest` bytes is refused unread, since a small file can unpack to a vast one.
    """
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(blob)) as lines:

            def line() -> bytes:
                if len(found := lines.readline(longest + 1)) > longest:
                    raise SnapshotError(
                        "the snapshot holds far more for one asset than fits its config"
                    )
                return found

            check_header(json.loads(line()), _KIND, FORMAT)
            while name := line():
                yield str(json.loads(name)), line()
    except (EOFError, KeyError, OSError, RecursionError, TypeError, ValueError, zlib.error):
        raise SnapshotError(
            "this is not the snapshot of a fleet, or it is cut short or damaged"
        ) from None
