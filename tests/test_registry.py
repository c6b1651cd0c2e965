"""Plugins from notebooks and from packages, sound or not, as programs and commands see them."""

import json
import sys
from collections.abc import Callable

import jsonschema
import pytest
from click.testing import CliRunner

import fdi
from fdi.cli import main
from fdi.contracts import DecisionRule, Sink
from fdi.registry import default_registry
from fdi.testing import check_plugin
from tests.support import plain

CELL = '''
import fdi
from fdi.contracts import DecisionRule

@fdi.register
class Scaled(DecisionRule):
    """The first residual, scaled."""
    kind = "scaled"

    class Options(DecisionRule.Options):
        gain: float = {gain}
        """The factor."""

    def step(self, residual):
        return self.options.gain * residual[0]
'''
RIVAL = """
from fdi.contracts import DecisionRule, hookimpl

class Rival(DecisionRule):
    kind = "chi2"

@hookimpl
def register_plugins(register):
    register(Rival)
"""


@pytest.fixture(autouse=True)
def _own_default_registry():
    default_registry.cache_clear()
    yield
    default_registry.cache_clear()


@pytest.fixture
def install(tmp_path, monkeypatch):
    def install(source):
        (tmp_path / "stranger.py").write_text(source)
        info = tmp_path / "stranger-1.dist-info"
        info.mkdir()
        (info / "METADATA").write_text("Name: stranger\nVersion: 1\n")
        (info / "entry_points.txt").write_text("[fdi]\nstranger = stranger\n")
        monkeypatch.syspath_prepend(tmp_path)

    yield install
    sys.modules.pop("stranger", None)


def command(*arguments):
    result = CliRunner().invoke(main, arguments, catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result


def test_a_class_with_no_source_file_is_registered_and_replaced():
    for gain in (2, 3):
        notebook = {"__name__": "__main__"}
        exec(CELL.format(gain=gain), notebook)
        detector = fdi.load(plain({"kind": "scaled", "threshold": 9}))
        assert detector.run([1.0]).trace["m.statistic"].tolist() == [gain]
    check_plugin(notebook["Scaled"])


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("import no_such_module", "ModuleNotFoundError"),
        ("raise SystemExit('no licence')", "no licence"),
        ("def register_plugins(register): pass", "@hookimpl"),
        (RIVAL.replace('kind = "chi2"', "pass"), "needs a name"),
        (RIVAL.replace('kind = "chi2"', 'kind = "x"\n    class Options: pass'), "must subclass"),
    ],
)
def test_a_broken_package_is_reported_by_the_command_and_the_rest_load(install, source, cause):
    install(source)
    result = command("plugins")
    assert "page_hinkley" in result.stdout
    assert "'stranger' (stranger) did not load" in result.stderr
    assert cause in result.stderr


def test_a_clash_names_both_and_spoils_only_that_kind(install):
    install(RIVAL)
    with pytest.raises(fdi.PluginError, match=r"stranger\.Rival and .*Chi2"):
        fdi.load(plain({"kind": "chi2"}))
    listing, page, schema = command("plugins"), command("plugins", "glr"), command("schema")
    assert listing.stdout.count("  chi2 ") == 2
    assert "window" in page.stdout
    assert "glr" in json.loads(schema.stdout)["$defs"]["decision"]["anyOf"][0]["enum"]
    for result in (listing, schema):
        assert "stranger.Rival and fdi_plugins.decisions.chi2.Chi2" in result.stderr


def test_a_clash_of_sinks_leaves_other_schemes_usable():
    registry = fdi.Registry(only=["builtin"])
    registry.register(type("Rival", (Sink,), {"kind": "mqtt"}))
    assert registry.for_scheme("sink", "file").kind == "json_lines"


@pytest.mark.parametrize("only", [["builtin"], "builtin"])
def test_a_package_that_is_not_allowed_is_never_imported(install, only):
    install(RIVAL)
    fdi.load(plain({"kind": "chi2", "threshold": 9}), registry=fdi.Registry(only=only))
    assert "stranger" not in sys.modules


def test_a_misspelt_package_is_pointed_out():
    with pytest.warns(fdi.FdiWarning, match="did you mean 'builtin'"):
        fdi.Registry(only=["builtins"])


def test_options_with_no_schema_leave_the_rest_of_it():
    @fdi.register
    class Calling(DecisionRule):
        kind = "calling"

        class Options(DecisionRule.Options):
            function: Callable[[], float]

    result = command("schema")
    assert "leaves out 'calling'" in result.stderr
    assert "page_hinkley" in result.stdout


def test_a_config_may_name_its_schema(tmp_path):
    config = plain({"kind": "chi2", "threshold": 9})
    named = {"$schema": "fdi.schema.json", **config}
    (tmp_path / "named.json").write_text(json.dumps(named))
    assert fdi.load(tmp_path / "named.json").config == fdi.load(config).config
    jsonschema.Draft202012Validator(json.loads(command("schema").stdout)).validate(named)
