import sys

import pytest

from fdi._util import progress


@pytest.mark.parametrize(
    ("is_terminal", "quiet_for", "is_shown"),
    [(True, 0, True), (False, 0, False), (True, 99, False)],
)
def test_only_a_slow_job_on_a_terminal_has_a_bar(
    is_terminal, quiet_for, is_shown, capsys, monkeypatch
):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", quiet_for)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    with progress.progress("counting", total=2) as advance:
        advance(1)
        advance(1)
    written = capsys.readouterr()
    assert ("counting" in written.err, written.out) == (is_shown, "")
