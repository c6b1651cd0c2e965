"""The README and the manual are true: their code runs, and their generated parts are current."""

import ast
import json
import re
import tomllib
from collections import Counter
from functools import partial
from pathlib import Path

import click
import pytest

import fdi
from docs.site import generate
from fdi.cli import main
from fdi.registry import ROLES, default_registry
from tests.api.test_docstrings import PUBLIC
from tests.pages import PAGES, agrees, blocks, commands, read, run_page
from tests.support import ROOT

# The others fit, simulate thresholds or compile much, so they run with the services.
QUICK = {"data-files", "embedding", "formats", "kalman", "report", "watch"}


def check_flags(arguments):
    name, *rest = arguments
    if not name.startswith("-"):
        command = main.commands[name]
        command.make_parser(click.Context(command)).parse_args(rest)


def briefly(evaluate, configs, data=None, **options):
    fewer = {"runs": 5, "samples": 20_000} if data is None else {}
    return evaluate(configs, data, **options | fewer)


@pytest.fixture
def sandbox(tmp_path, monkeypatch):
    """An empty folder, jobs that end soon, and a registry that forgets the page's plugins."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(fdi, "Watch", partial(fdi.Watch, once=True))
    monkeypatch.setattr(fdi, "evaluate", partial(briefly, fdi.evaluate))
    registry = default_registry()
    for table in ("_classes", "_waiting"):
        monkeypatch.setattr(registry, table, dict(getattr(registry, table)))


def with_speed(page):
    return pytest.param(page, marks=() if Path(page).stem in QUICK else pytest.mark.services)


@pytest.mark.usefixtures("sandbox")
@pytest.mark.filterwarnings("ignore:.* healthy rows cannot confirm:fdi.FdiWarning")
@pytest.mark.parametrize("page", [with_speed(page) for page in PAGES if blocks(page)])
def test_the_page_runs(page):
    run_page(page)


@pytest.mark.parametrize("page", PAGES)
def test_every_block_parses_and_every_flag_exists(page):
    parsers = {"python": ast.parse, "toml": tomllib.loads, "json": json.loads, "text": str}
    assert 2 * len(blocks(page)) == read(page).count("```"), "a block is indented or unclosed"
    for block in blocks(page):
        if block.language == "sh":
            for arguments in commands(block.text):
                check_flags(arguments)
        else:
            parsers[block.language](block.text)
    for name, rest in re.findall(r"`fdi ([a-z][\w-]*)([^`]*)`", read(page)):
        flags = {flag for option in main.commands[name].params for flag in option.opts}
        assert set(re.findall(r"(?<= )--?[a-z][\w-]*", rest)) <= flags | {"--help"}


def test_few_blocks_are_not_run():
    assert sum(block.marker == "not run" for page in PAGES for block in blocks(page)) <= 5


def test_the_systemd_unit_uses_flags_that_exist():
    [arguments] = commands(read("examples/fdi-watch.service"))
    check_flags(arguments)


def test_every_example_is_named_by_a_test():
    tests = [path for path in ROOT.glob("tests/**/test_*.py") if path.name != "test_docs.py"]
    text = "".join(path.read_text(encoding="utf-8") for path in tests)
    examples = [*ROOT.glob("examples/[!_.]*"), *ROOT.glob("examples/papers/*.py")]
    unnamed = {path.name for path in examples if path.stem not in text}
    assert unnamed <= {"fdi-watch.service"}


def test_output_may_differ_only_in_its_last_digits():
    assert agrees("a  bias of 2.57; ...", "a bias of 2.6; or none")
    assert not agrees("a bias of 2.57", "a bias of 3.1")
    assert not agrees("a bias of 2.57", "a drift of 2.57")
    assert not agrees("a bias of 2.57", "a bias of 2.57; or none")


@pytest.mark.parametrize("page", PAGES)
def test_the_generated_parts_are_current(page):
    assert generate.current(read(page)) == read(page), "run python docs/site/generate.py"


def test_every_built_in_plugin_is_described_once():
    parts = (part for page in PAGES for part in generate.PART.finditer(read(page)))
    kinds = ((role, kind) for role in ROLES for kind in generate.registry.kinds(role))
    assert Counter(part.group(2, 3) for part in parts) == Counter(kinds)


def test_the_reference_has_every_public_name():
    assert set(PUBLIC) <= set(re.findall(r"^::: (\S+)", read("docs/api.md"), re.MULTILINE))


@pytest.mark.parametrize("page", ["README.md", "CONTRIBUTING.md"])
def test_the_links_that_mkdocs_does_not_check(page):
    links = re.findall(r"\]\(([^)#]+)", read(page))
    assert links
    assert [link for link in links if not (ROOT / link).exists()] == []


@pytest.mark.services
def test_the_drawn_pictures_can_be_redrawn(tmp_path):
    from docs.pictures import draw

    draw.concepts(tmp_path)
    drawn = {path.name for path in tmp_path.iterdir()}
    assert drawn == {"residual.png", "signature.png", "after-alarm.png"}
