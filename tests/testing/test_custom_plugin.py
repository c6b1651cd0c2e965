"""The example package, installed by pip into a folder of its own and used from another process."""

import json
import os
import shlex
import shutil
import subprocess
import sys
from importlib.metadata import distributions

import jsonschema
import pandas as pd
import pytest

from tests.support import ROOT, TANKS

# All in one process, because starting one costs more than the commands do.
SESSION = """
import json, sys
import numpy as np
from click.testing import CliRunner
import fdi
from fdi.cli import main
from fdi.testing import check_plugin

said = {}
for arguments in json.loads(sys.argv[1]):
    result = CliRunner().invoke(main, arguments, catch_exceptions=False)
    assert result.exit_code == 0, result.output
    said[" ".join(arguments)] = result.stdout

detector, spare = fdi.load("chatter.json"), fdi.load("chatter.json")
check_plugin(detector.registry.find("residual", "increment"))
check_plugin(detector.registry.find("decision", "energy"))
data = fdi.simulate("../tanks.toml", 300, seed=5)
data.loc[200:, "level1"] += 2 * (-1) ** np.arange(100)
detector.run(data[:199])
spare.restore(detector.snapshot())
results = detector.run(data[199:]), spare.run(data[199:])
said["alarms"] = [[(a.index, a.statistic) for a in result.alarms] for result in results]
check_plugin(detector.registry.find("preprocessor", "lead"))
lead, resumed = fdi.load("lead.json"), fdi.load("lead.json")
lead.run(data[:199])
resumed.restore(lead.snapshot())
said["lead"] = [d.run(data[199:]).trace["chi2.statistic"].tolist() for d in (lead, resumed)]
said["poles"] = lead.config.preprocessors[-1].poles
said["method"] = detector.calibration["energy"].method
said["restricted"] = fdi.Registry(only=["builtin"]).kinds("decision")
print(json.dumps(said))
"""


def python(*arguments, **more):
    done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True, **more)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.services
def test_once_installed_it_works_as_its_readme_says(tmp_path):
    pytest.importorskip("pip")
    folder = shutil.copytree(ROOT / "examples" / "custom_plugin", tmp_path / "custom_plugin")
    shutil.copy(TANKS, tmp_path)
    target = str(tmp_path / "site")
    offline = ["--no-deps", "--no-build-isolation", "--no-index", "--disable-pip-version-check"]
    python("-m", "pip", "install", *offline, "--no-cache-dir", "--target", target, str(folder))
    (folder / "fdi_custom_plugin.py").unlink()  # so that only the installed one can be found
    (package,) = distributions(path=[target])
    assert sorted(package.requires) == ["fdi-framework", "numpy", "pydantic"]

    readme = (folder / "README.md").read_text("utf-8").splitlines()
    commands = [shlex.split(line)[1:] for line in readme if line.startswith("fdi ")]
    path = os.pathsep.join(filter(None, [target, os.environ.get("PYTHONPATH")]))
    arguments = json.dumps([*commands, ["plugins"], ["schema"]])
    said = json.loads(
        python("-c", SESSION, arguments, cwd=folder, env=os.environ | {"PYTHONPATH": path})
    )

    assert "  increment " in said["plugins"]
    assert "  energy " in said["plugins"]
    assert "weight = 0.1\n      The newest sample's share" in said["plugins energy"]
    assert "energy" not in said["restricted"]
    assert said["method"] == "resampling"
    assert "energy" in (folder / "report.html").read_text("utf-8")
    going_on, restored = said["alarms"]
    assert going_on == restored
    assert 200 <= going_on[0][0] <= 205

    assert said["lead"][0] == said["lead"][1]
    healthy = pd.read_csv(folder / "healthy.csv")
    correlations = [healthy[name].autocorr() for name in ("level1", "level2")]
    assert said["poles"] == pytest.approx(correlations, abs=0.01)

    validator = jsonschema.Draft202012Validator(json.loads(said["schema"]))
    saved = json.loads((folder / "chatter.json").read_text("utf-8"))
    validator.validate(saved)
    saved["monitors"][0]["decision"]["weight"] = 2
    assert not validator.is_valid(saved)
