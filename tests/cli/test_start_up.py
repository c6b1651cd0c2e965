import json
import os
import subprocess
import sys

import pytest

from tests.support import plain

# numba then tries only NUMBA_CACHE_DIR, as when the package and the home folder are read-only.
ONE_CACHE = {"NUMBA_CACHE_LOCATOR_CLASSES": "UserProvidedCacheLocator"}


def run(folder, cache):
    (folder / "a.json").write_text(json.dumps(plain({"kind": "page_hinkley", "threshold": 4})))
    (folder / "a.csv").write_text("y0\n0\n9\n")
    command = [sys.executable, "-m", "fdi", "run", "a.json", "a.csv"]
    environment = os.environ | ONE_CACHE | {"NUMBA_CACHE_DIR": str(cache)}
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert (done.returncode, "alarm" in done.stdout) == (0, True), done.stderr
    return done.stderr


@pytest.mark.services
def test_the_first_run_compiles_only_what_it_uses_and_says_so(tmp_path):
    assert "compiling" in run(tmp_path, tmp_path / "cache")
    modules = {path.name.split(".")[0] for path in tmp_path.glob("cache/**/*.nbi")}
    assert modules == {"alarm_latch", "blindness", "page_hinkley", "quality"}
    assert "compiling" not in run(tmp_path, tmp_path / "cache")


@pytest.mark.services
def test_it_works_where_no_cache_can_be_written(tmp_path):
    assert "compiling" in run(tmp_path, tmp_path / "a.csv" / "not a folder")
