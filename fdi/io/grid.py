"""The rows of a table as blocks of raw cells, indexed by their line in the file."""

import csv
import io
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from fdi.errors import DataError
from fdi.io.delimiter import Row, split_rows
from fdi.io.layout import Layout
from fdi.io.notes import Notes
from fdi.io.source import Text

_SAFE_DELIMITER = "\x1f"
# Before 3.1, pandas drops digits unless asked not to; from then on, asking is deprecated.
_PANDAS = tuple(int(part) for part in pd.__version__.split(".")[:2])
_EXACT_FLOATS: dict[str, Any] = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}


@dataclass
class Grid:
    """Columns are labelled by position. Each call starts again from the top of the file."""

    text: Text
    layout: Layout
    keeps_gaps: bool = False  # whether bare separators between rows are a sample with no readings

    def blocks(
        self, as_text: Collection[int], decimal: str, notes: Notes
    ) -> Iterator[pd.DataFrame]:
        """Every column: as numbers where the whole block is plain, else as text."""
        return self._parsed(range(self.layout.width), as_text, decimal, notes)

    def survey(self, columns: Collection[int]) -> Iterator[pd.DataFrame]:
        """Some columns as text, for a question that the whole file may have to answer."""
        return self._parsed(columns, columns, ".", Notes())

    def _parsed(
        self, columns: Collection[int], as_text: Collection[int], decimal: str, notes: Notes
    ) -> Iterator[pd.DataFrame]:
        for numbers, lines, delimiter in self._regular_lines(notes):
            block = pd.read_csv(
                # The closing delimiter keeps a lone empty cell from passing for an empty line.
                io.BytesIO((f"{delimiter}\n".join(lines) + delimiter).encode()),
                sep=delimiter,
                header=None,
                names=range(self.layout.width + 1),
                usecols=list(columns),
                dtype=dict.fromkeys(as_text, object),
                decimal=decimal,
                quoting=csv.QUOTE_NONE,
                skip_blank_lines=False,
                keep_default_na=False,
                na_values=["", "NaN", "nan"],
                low_memory=False,
                **_EXACT_FLOATS,
            )
            yield block.set_axis(pd.Index(numbers))

    def _regular_lines(self, notes: Notes) -> Iterator[tuple[Sequence[int], list[str], str]]:
        """Batches of lines with no quotes and just the right number of cells."""
        end = 1
        gap: list[int] = []
        for batch in self.text.batches():
            start, end = end, end + len(batch)
            lines = batch[max(self.layout.first_line - start, 0) :]
            start = end - len(lines)
            if not gap and self._are_regular(lines):
                yield range(start, end), lines, self.layout.delimiter
                continue
            kept: dict[int, str] = {}
            for row in split_rows(lines, self.layout.delimiter, start):
                if self.keeps_gaps and len(row.cells) > 1 and not any(row.cells):
                    gap.append(row.line)
                elif self._keeps(row, notes):
                    if gap:
                        kept |= dict.fromkeys(gap, self._joined([]))
                        gap.clear()
                    kept[row.line] = self._joined(row.cells)
            if kept:
                yield list(kept), list(kept.values()), _SAFE_DELIMITER
        if gap:
            notes.count("Skipped empty rows", gap[0], times=len(gap))

    def _are_regular(self, lines: list[str]) -> bool:
        delimiter, width = self.layout.delimiter, self.layout.width
        if not lines or delimiter == " ":
            return False
        blank = delimiter + " \t"
        return all(
            line.count(delimiter) == width - 1
            and '"' not in line
            and line.lstrip(blank)[:1] not in "#"  # nor empty
            for line in lines
        )

    def _keeps(self, row: Row, notes: Notes) -> bool:
        layout, cells = self.layout, row.cells
        text = layout.delimiter.join(cells)
        if "\n" in text and any(
            "\n" in cell and cell.count(layout.delimiter) >= layout.width - 1 for cell in cells
        ):
            raise DataError(f"line {row.line} opens a quote that swallows the rows below it")
        if not "".join(cells).strip():
            notes.count("Skipped empty rows", row.line)
        elif cells[0] == "#" or cells[0].startswith("# "):
            notes.count("Skipped title, comment or unit rows", row.line, text)
        elif len(cells) < layout.least_width or "".join(cells[layout.width :]).strip():
            notes.count(f"Skipped rows that do not have {layout.width} cells", row.line, text)
        else:
            return True
        return False

    def _joined(self, cells: list[str]) -> str:
        width = self.layout.width
        cells = (cells + [""] * (width - len(cells)))[:width]
        line = "\0".join(cells).replace("\n", " ").replace(_SAFE_DELIMITER, " ")
        return line.replace("\0", _SAFE_DELIMITER)
