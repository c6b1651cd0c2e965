"""The rows of a table as blocks of raw cells, indexed by their line in the file."""

import csv
import io
from collections.abc import Collection, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import islice
from typing import Any

import pandas as pd

from fdi.errors import DataError
from fdi.io.formats.text import Text, lines_of
from fdi.io.layout.delimiter import Row, split_rows
from fdi.io.layout.header import Layout
from fdi.io.notes import Notes
from fdi.io.values.fast_path import NO_VALUE, PlainRows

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
    is_live: bool = False  # whether the next piece may be long in coming
    goes_on: bool = False  # whether the text is only a part of the table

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
        layout = self.layout
        plain = PlainRows(layout.delimiter, layout.width, columns, as_text, decimal)
        line = layout.first_line
        gap: list[int] = []
        for piece, block in _one_ahead(plain, self._body(), self.is_live):
            if not gap and block is not None:
                yield block.set_axis(pd.RangeIndex(line, line + len(block)))
                line += len(block)
                continue
            lines = lines_of(piece)
            if kept := self._regular_lines(lines, line, gap, notes):
                block = self._read(list(kept.values()), columns, as_text, decimal)
                yield block.set_axis(pd.Index(list(kept)))
            line += len(lines)
        if gap:
            notes.count("Skipped empty rows", gap[0], times=len(gap))

    def _body(self) -> Iterator[str]:
        to_skip = self.layout.first_line - 1
        for piece in self.text.pieces():
            *above, piece = piece.split("\n", to_skip)
            to_skip -= len(above)
            if piece:
                yield piece

    def _read(
        self, lines: list[str], columns: Collection[int], as_text: Collection[int], decimal: str
    ) -> pd.DataFrame:
        # The closing delimiter keeps a lone empty cell from passing for an empty line.
        content = f"{_SAFE_DELIMITER}\n".join(lines) + _SAFE_DELIMITER
        block: pd.DataFrame = pd.read_csv(
            io.BytesIO(content.encode()),
            sep=_SAFE_DELIMITER,
            header=None,
            names=range(self.layout.width + 1),
            usecols=list(columns),
            dtype=dict.fromkeys(as_text, object),
            decimal=decimal,
            quoting=csv.QUOTE_NONE,
            skip_blank_lines=False,
            keep_default_na=False,
            na_values=NO_VALUE,
            low_memory=False,
            **_EXACT_FLOATS,
        )
        return block

    def _regular_lines(
        self, lines: list[str], start: int, gap: list[int], notes: Notes
    ) -> dict[int, str]:
        """The rows by line, with no quotes and just the right number of cells.

        `gap` holds the bare separators that no row has followed yet.
        """
        kept: dict[int, str] = {}
        for row in split_rows(lines, self.layout.delimiter, start):
            if self.keeps_gaps and len(row.cells) > 1 and not any(row.cells):
                if self.goes_on:
                    kept[row.line] = self._joined([])
                else:
                    gap.append(row.line)
            elif self._keeps(row, notes):
                if gap:
                    kept |= dict.fromkeys(gap, self._joined([]))
                    gap.clear()
                kept[row.line] = self._joined(row.cells)
        return kept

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


def _one_ahead(
    plain: PlainRows, pieces: Iterator[str], is_live: bool
) -> Iterator[tuple[str, pd.DataFrame | None]]:
    """Each piece and its parse. A second core parses the next while the caller uses this one."""
    for piece in pieces if is_live else islice(pieces, 1):
        yield piece, plain.parse(piece)
    with ThreadPoolExecutor(1) as worker:
        jobs = ((piece, worker.submit(plain.parse, piece)) for piece in pieces)
        job = next(jobs, None)
        while job:
            (piece, parsed), job = job, next(jobs, None)
            yield piece, parsed.result()
