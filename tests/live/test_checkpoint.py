import math
from contextlib import closing

import pytest

from fdi.live import checkpoint
from fdi.live.database import Database


@pytest.mark.parametrize("note", ["Pumpe läuft", "Pumpe l\udce4uft"])
def test_a_history_keeps_every_number_and_any_text(tmp_path, note):
    """The second is what a terminal in another encoding gives."""
    values = [math.nan, math.inf, -math.inf, -0.0, 5e-324, 0.1 + 0.2, 1e22, 1.0]
    piece = {"first": 0, "rows": [[values, None]], "events": [{"note": note}]}
    with closing(Database(tmp_path, for_a_watch=True)) as database:
        with database.writing() as db:
            checkpoint.put_history(db, "", piece, 10)
        assert repr(checkpoint.Store(database).history("")) == repr([piece])
