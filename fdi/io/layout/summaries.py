"""Rows of totals, and headers that come again, in a table with no times."""

import re

import pandas as pd

from fdi.io.layout.header import Layout
from fdi.io.notes import Notes

_SUMMARY = re.compile(r"\s*((grand )?totals?|sum|summe|average|mean|min|max)[:\s]*$", re.IGNORECASE)


def without_summaries(block: pd.DataFrame, layout: Layout, notes: Notes) -> pd.DataFrame:
    """With no time to give them away, totals and repeated headers go by their first cell."""
    first, name = block[0], layout.names[0]
    if first.dtype.kind in "fiub":
        return block
    words = (word for word in first.unique() if isinstance(word, str))
    stray = first.isin([w for w in words if _SUMMARY.match(w) or (layout.header and w == name)])
    notes.count_cells("Skipped totals and repeated headers", first[stray])
    return block[~stray]
