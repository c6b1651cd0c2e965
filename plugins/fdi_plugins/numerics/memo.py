"""Keeping arrays that are asked for again and again, in bounded memory."""

from collections.abc import Callable, Hashable

from fdi.contracts import FloatArray


class Memo:
    """Holds the arrays used last, up to `most` bytes.

    A key must determine its array to the last bit, so that no result depends on what was kept.
    No caller may write to an array that it gets.
    """

    def __init__(self, most: int) -> None:
        self._kept: dict[tuple[Hashable, ...], FloatArray] = {}
        self._room = most

    def get(self, key: tuple[Hashable, ...], compute: Callable[[], FloatArray]) -> FloatArray:
        found = self._kept.pop(key, None)
        if found is None:
            found = compute()
            self._room -= _size(key, found)
        self._kept[key] = found
        while self._room < 0:
            oldest = next(iter(self._kept))
            self._room += _size(oldest, self._kept.pop(oldest))
        return found


def _size(key: tuple[Hashable, ...], array: FloatArray) -> int:
    overhead = 500
    return array.nbytes + sum(len(part) for part in key if isinstance(part, bytes)) + overhead
