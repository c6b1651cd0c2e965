"""The units and descriptions that an export gives for its signals."""

import re
from collections.abc import Collection

from fdi._util.names import folded
from fdi.io.layout.header import Layout
from fdi.io.layout.tags import LongColumns
from fdi.io.values.cells import VALUES, kind_of

_IN_NAME = re.compile(r"\S\s*(?:\[([^\[\]]{1,12})\]|\(([^()\s]{1,10})\))$")
# In round brackets, a word may as well be a place or a remark.
_LIKE_A_UNIT = re.compile(r".*[%°/²³µ].*|[A-Za-z]{1,3}|m?bar[ag]?|psi[ag]|deg[CF]|m3")
_COLUMNS = {
    "units": re.compile(r"(eng(ineering)?)?units?(ofmeasure(ment)?)?|uom|einheit"),
    "descriptions": re.compile(r"descr?(iption|iptor)?|beschreibung"),
}
_LONGEST_UNIT = 14

About = dict[str, dict[str, str]]


def about_columns(layout: Layout, columns: Collection[int]) -> About:
    """From the names themselves, and from rows above the data that have a cell for each column."""
    found: About = {"units": {}, "descriptions": {}}
    for i in columns:
        if (own := _IN_NAME.search(layout.names[i])) and (own[1] or _LIKE_A_UNIT.fullmatch(own[2])):
            found["units"][layout.names[i]] = own[1] or own[2]
    has_passed_names, from_rows = False, set()
    for row in (row for row in layout.above if len(row.cells) > max(columns, default=0)):
        cells = {layout.names[i]: row.cells[i] for i in columns if row.cells[i].strip("-")}
        if row.cells[: len(layout.header or ())] == layout.header:
            has_passed_names = True
        elif cells and not any(kind_of(cell) in VALUES for cell in cells.values()):
            is_short = max(map(len, cells.values())) <= _LONGEST_UNIT
            label = folded(row.cells[0]).removeprefix("y").removesuffix("label")
            kind = next((kind for kind, name in _COLUMNS.items() if name.fullmatch(label)), None)
            if kind is None and has_passed_names:
                kind = "units" if is_short else "descriptions"
            if kind and kind not in from_rows:
                from_rows.add(kind)
                found[kind] |= {name: _bare(cell) for name, cell in cells.items()}
    return found


def about_tags(layout: Layout, long: LongColumns) -> About:
    """From the first rows of a long table, if it has a column for them."""
    found: About = {"units": {}, "descriptions": {}}
    for kind, pattern in _COLUMNS.items():
        for i, name in enumerate(layout.names):
            if pattern.fullmatch(folded(name)) and i not in long.keys:
                rows = (row for row in layout.sample if row[i])
                found[kind] = {
                    ".".join(row[k] for k in long.keys).strip("."): row[i] for row in rows
                }
    return found


def _bare(cell: str) -> str:
    return cell[1:-1] if cell[0] + cell[-1] in ("[]", "()") else cell
