"""The record of everything that the reader skipped, dropped or assumed."""

from collections.abc import Hashable

import pandas as pd

_LONGEST_QUOTE = 60


class Notes:
    """Plain sentences, one to a cause however often it occurs."""

    def __init__(self) -> None:
        self._counts: dict[str, int] = {}
        self._examples: dict[str, str] = {}

    def say(self, sentence: str) -> None:
        self._counts.setdefault(sentence, 0)

    def count(self, what: str, line: Hashable, text: object = "", times: int = 1) -> None:
        """Count `what`, and keep its first occurrence as the example."""
        self._counts[what] = self._counts.get(what, 0) + times
        self._examples.setdefault(what, f"line {line}, {quote(text)}" if text else f"line {line}")

    def count_at(self, what: str, time: object, times: int) -> None:
        """Count `what`, which has a time rather than a line."""
        self._counts[what] = self._counts.get(what, 0) + times
        self._examples.setdefault(what, str(time))

    def count_cells(self, what: str, cells: pd.Series) -> None:
        """Count `what` once for each of `cells`, which are indexed by line."""
        if len(cells):
            self.count(what, cells.index[0], str(cells.iloc[0]), len(cells))

    def causes(self) -> list[str]:
        """Without counts and lines, which mean little while more is to come."""
        return list(self._counts)

    def sentences(self) -> list[str]:
        return [
            f"{what}: {times} (first at {self._examples[what]})." if times else what
            for what, times in self._counts.items()
        ]


def quote(text: object) -> str:
    """A cell or a line, short enough and safe to print."""
    shown = str(text).strip()
    return repr(shown if len(shown) <= _LONGEST_QUOTE else shown[:_LONGEST_QUOTE] + "...")
