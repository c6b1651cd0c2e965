"""Times that come one at a time, as in messages."""

from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone, tzinfo

import pandas as pd

from fdi._util.zones import zone_named
from fdi.config.reading import AS_WRITTEN
from fdi.errors import DataError
from fdi.io.notes import Notes, quote
from fdi.io.options import Rules, flag
from fdi.io.time.date_order import find_date_order
from fdi.io.time.index import EXCEL_DAYS_TO_EPOCH, NANOSECONDS, is_second_pass, unit_of
from fdi.io.time.stamps import DAY, DateOrder, midnight, split_stamp
from fdi.io.values.cells import to_number

_EPOCH = datetime(1970, 1, 1)
_YEARS = range(1701, 2250)


class Moments:
    """Reads what a table's time column may hold, but for times of day with no date."""

    def __init__(self, options: Rules, notes: Notes) -> None:
        self._options, self._notes = options, notes
        self.order: DateOrder | None = None
        """The order that some date has proved."""

    def read(self, cell: object) -> datetime | None:
        if cell is None or isinstance(cell, datetime):
            return cell
        time = None
        with suppress(OverflowError, ValueError):
            if isinstance(cell, str):
                time = self._written(cell.strip())
            elif isinstance(cell, int | float) and not isinstance(cell, bool):
                time = self._counted(cell)
        if time is None or time.year not in _YEARS:
            raise DataError(
                f"cannot read {quote(cell)} as a date and time; see {flag('time_column')} and "
                f"{flag('time_unit')}"
            )
        return time

    def _counted(self, count: float) -> datetime:
        unit = self._options.time_unit or unit_of(count, self._options.kept.time_unit) or "s"
        if unit == "excel":
            return _EPOCH + timedelta(seconds=round((count - EXCEL_DAYS_TO_EPOCH) * 86_400, 2))
        whole, part = divmod(count, 1)
        nanoseconds = int(whole) * NANOSECONDS[unit] + round(part * NANOSECONDS[unit])
        return _EPOCH.replace(tzinfo=UTC) + timedelta(microseconds=(nanoseconds + 500) // 1000)

    def _written(self, cell: str) -> datetime | None:
        if cell[4:5] == "-":
            with suppress(ValueError):
                return datetime.fromisoformat(cell)
        stamp = split_stamp(cell) if not cell.isdigit() or len(cell) in (8, 14) else None
        if stamp is None or stamp.date is None:
            count = to_number(cell, ".")
            return self._counted(count) if count is not None else datetime.fromisoformat(cell)
        if stamp.local and not self._options.zone:
            raise DataError(
                f"several zones are called {stamp.local.upper()}; set {flag('timezone')}"
            )
        day = midnight(stamp.date, self._order_of(stamp.date, cell))
        if day is None:
            return None
        time = _EPOCH + timedelta(microseconds=(day + (stamp.clock or 0)) // 1000)
        if stamp.offset is None or abs(stamp.offset) >= DAY:
            return time
        return time.replace(tzinfo=timezone(timedelta(microseconds=stamp.offset // 1000)))

    def _order_of(self, date: str, cell: str) -> DateOrder:
        if self.order:
            return self.order
        order = find_date_order([pd.Series([cell], ["1"])], cell, self._options, self._notes)
        if None in (midnight(date, "dmy"), midnight(date, "mdy")):
            self.order = order
        return order


class Zone:
    """Puts times into the zone of the reading options, as a table's are."""

    def __init__(self, options: Rules) -> None:
        self.zone: tzinfo | None = zone_named(options.zone) if options.zone else None
        self._is_as_written = options.timezone == AS_WRITTEN
        self.recent = [0, 0]
        """The last two times, in nanoseconds."""

    def leaves(self, zone: tzinfo | None) -> bool:
        """Whether times in this zone are in place already."""
        if self.zone is None and self._is_as_written:
            return zone in (None, UTC)
        return self.zone is None or str(zone) == str(self.zone)

    def place(self, time: datetime) -> datetime:
        if self.zone is None:
            return time.replace(tzinfo=None) if self._is_as_written and time.utcoffset() else time
        if time.tzinfo is None:
            early, late = (time.replace(tzinfo=self.zone, fold=fold) for fold in (0, 1))
            time = late if is_second_pass(_stamp(early), _stamp(late), *self.recent) else early
        self.recent = [self.recent[1], _stamp(time)]
        return time.astimezone(self.zone)


def _stamp(time: datetime) -> int:
    return round(time.timestamp() * 1e6) * 1000
