"""What the tests of an operator's commands share."""

import json

import numpy as np
from click.testing import CliRunner

from fdi.cli import main
from tests.support import noise, tank
from tests.watching import (
    CONFIG,
    events_in,
    record,
    watch,
    written,
)

FRAME = record(600)


LASTING = FRAME.assign(level1=0.2 * noise(600) + 3 * (np.arange(600) >= 100))


def command(folder, *words, code=0):
    ran = CliRunner().invoke(main, [*words, "--state", str(folder / "state")])
    assert ran.exit_code == code, ran.output
    return ran.output


def status(folder):
    return json.loads(command(folder, "status", "--json"))


def grow(folder, frame, rows, config=CONFIG, **options):
    (folder / "data.csv").write_text(frame[:rows].to_csv())
    return watch(folder, config, **options).run()


def story(folder):
    return [e["type"] for e in events_in(written(folder)) if e["type"] != "diagnosis"]


OTHER = tank({"kind": "chi2", "window": 5, "threshold": 60}, name="n")


BLIND = tank({"kind": "chi2", "window": 5, "threshold": 1e9})
