"""Which quality codes mark a reading as good."""

import re
from collections.abc import Iterable
from functools import lru_cache
from typing import Any

from fdi._util.names import folded
from fdi.errors import DataError
from fdi.io.notes import Notes
from fdi.io.options import Rules, flag
from fdi.io.values.cells import to_number

QUALITY = re.compile(r"(opc)?quality(code)?|valid(ity)?|status(code)?|qualität")
"""The folded names of a column or a field that holds such codes."""

_GOOD = re.compile(r"(status)?good.*|ok\b.*|valid|true|gut|19[2-9]|2[01]\d|")  # OPC DA: from 192
# Building controllers put a point's flags in braces.
_BAD_ROW = re.compile(
    r"^(bad|invalid|uncertain|stale)|status(bad|uncertain)|^\{.*\b(down|fault|stale|disabled|null)\b"
)
_BAD = re.compile(rf"{_BAD_ROW.pattern}|^(false|error|fail|fault|down|offline)")


class Quality:
    """The codes of single readings. Where none is known as good, the first unknown one is.

    That is because 0 is good in OPC UA, and bad in OPC DA, whose good readings have 192.
    """

    def __init__(self, rules: Rules, notes: Notes, name: str = "quality") -> None:
        self._listed = {_code(code) for code in rules.good_quality}
        self._notes, self._name = notes, name
        self.learned: dict[str, Any] = {"knows_good": False, "presumed": None}

    def survey(self, cells: Iterable[str], *, is_all: bool) -> None:
        """Look at many codes before any is judged."""
        codes = set(map(_code, cells)) - {""}
        self.learned["knows_good"] |= any(map(self._is_known_good, codes))
        unknown = sorted(code for code in codes if not _BAD.search(code))
        if is_all and len(unknown) > 1 and not (self.learned["knows_good"] or self._listed):
            raise DataError(
                f"column {self._name!r} has the codes {', '.join(map(repr, unknown[:8]))}; "
                f"say which are good with {flag('good_quality')}"
            )

    def is_good(self, cell: str) -> bool:
        code, learned = _code(cell), self.learned
        if self._listed:
            return code in self._listed
        if self._is_known_good(code):
            learned["knows_good"] |= bool(code)
            return True
        if learned["knows_good"] or _BAD.search(code) or self._name.casefold().startswith("valid"):
            return False
        if learned["presumed"] is None:
            learned["presumed"] = code
            advice = f"see {flag('good_quality')}"
            self._notes.say(f"The only {self._name!r}, {code!r}, was taken as good; {advice}.")
        return bool(code == learned["presumed"])

    def _is_known_good(self, code: str) -> bool:
        return bool(_GOOD.fullmatch(code)) or (code == "1" and folded(self._name)[:5] == "valid")


def disowns_row(status: str, rules: Rules) -> bool:
    """Whether a whole row's status is bad. "Alarm" or "Fault" may be the plant's."""
    if rules.good_quality and status.strip():
        return _code(status) not in map(_code, rules.good_quality)
    return bool(_BAD_ROW.search(status.strip().casefold()))


@lru_cache(maxsize=256)
def _code(cell: str) -> str:
    """One spelling for each code: 1.0 is 1."""
    number = to_number(cell.replace(",", "."), ".")
    if number is not None and 2**30 <= number < 2**32:  # OPC UA's two bits of severity
        return f"bad {number:.0f}"
    return cell.strip("{} ").casefold() if number is None or cell.isalpha() else f"{number:.15g}"
