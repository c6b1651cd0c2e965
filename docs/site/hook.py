"""The parts of the manual that MkDocs takes from the code.

<!-- plugins: residual.kalman decision.glr -->    their docstrings and options
<!-- commands -->                                 every command's help
"""

import html
import inspect
import json
import logging
import os
import re
from pathlib import Path

import click
from mkdocs.structure.files import File

from fdi.cli import main
from fdi.cli._shared import reading_options
from fdi.registry import ROLES, Registry

ROOT = Path(__file__).resolve().parents[2]
DOCS = ROOT / "docs"
PLUGINS = re.compile(r"^<!-- plugins: (.+) -->$", re.MULTILINE)
LINK_UPWARD = re.compile(r"\[([^\]]+)\]\((\.\./[^)#]+)[^)]*\)")
BOUNDS = {"ge": "≥", "gt": ">", "le": "≤", "lt": "<"}

log = logging.getLogger("mkdocs.hooks.fdi")
registry = Registry(only=["builtin"])


def on_files(files, config):
    """Give a page to each file outside docs/ that is linked to, and miss no built-in plugin."""
    unshown = {f"{role}.{kind}" for role in ROLES for kind in registry.kinds(role)}
    linked = set()
    for page in files.documentation_pages():
        unshown -= set(" ".join(PLUGINS.findall(page.content_string)).split())
        linked |= {target_of(link, page) for link in LINK_UPWARD.finditer(page.content_string)}
    for path in filter(is_shown_as_page, linked):
        name = path.relative_to(ROOT).as_posix()
        content = f"# `{name}`\n\n````\n{path.read_text(encoding='utf-8')}````\n"
        files.append(File.generated(config, f"{name}.md", content=content))
    for name in sorted(unshown):
        log.warning("No page shows %s: add <!-- plugins: %s --> to one", name, name)
    return files


def on_page_markdown(markdown, page, **_):
    markdown = LINK_UPWARD.sub(lambda link: relink(link, page.file), markdown)
    markdown = PLUGINS.sub(lambda marker: plugins(marker[1].split()), markdown)
    return markdown.replace("\n<!-- commands -->\n", f"\n{commands()}\n")


def target_of(link, file):
    return ((DOCS / file.src_uri).parent / link[2]).resolve()


def is_shown_as_page(path):
    return path.is_file() and path.is_relative_to(ROOT / "examples")


def relink(link, file):
    target = target_of(link, file)
    if target.is_relative_to(DOCS) or not target.exists():
        return link[0]  # MkDocs checks these
    if not is_shown_as_page(target):
        return link[1]
    page = os.path.relpath(DOCS / target.relative_to(ROOT), (DOCS / file.src_uri).parent)
    return f"[{link[1]}]({Path(page).as_posix()}.md)"


def plugins(names):
    sections = [plugin_section(registry.find(*name.split("."))) for name in names]
    return "\n\n".join(["## Definitions and options", *sections])


def plugin_section(plugin):
    description = inspect.cleandoc(plugin.__doc__).partition(">>>")[0].strip()
    paragraphs = [p if p.startswith("    ") else prose(p) for p in description.split("\n\n")]
    rows = [option_row(name, field) for name, field in plugin.Options.model_fields.items()]
    options = table(["Option", "Default", "Meaning"], rows) if rows else "It has no options."
    return "\n\n".join([f"### `{plugin.kind}` ({plugin.role})", *paragraphs, options])


def option_row(name, field):
    default = "required" if field.is_required() else ""
    if not default and (value := field.get_default(call_default_factory=True)) is not None:
        default = f"`{json.dumps(value, default=str)}`"
    notes = [
        f"{sign} {getattr(rule, bound):,.10g}"
        for bound, sign in BOUNDS.items()
        for rule in field.metadata
        if hasattr(rule, bound)
    ]
    notes += [f"`{choice}`" for choice in re.findall(r"'(\w+)'", literals(field))]
    meaning = (field.description or "") + (f" ({'; '.join(notes)})" if notes else "")
    return [f"`{name}`", default, prose(meaning)]


def literals(field):
    return " ".join(re.findall(r"Literal\[(.*?)\]", str(field.annotation)))


def commands():
    reading = option_rows(click.command()(reading_options(lambda: None)))
    sections = []
    for name, command in main.commands.items():
        usage = " ".join(command.collect_usage_pieces(click.Context(command)))
        rows = option_rows(command)
        own = [row for row in rows if row not in reading]
        sections += [f"## `fdi {name}`", f"    fdi {name} {usage}"]
        sections += [prose(inspect.cleandoc(command.help))]
        sections += [table(["Option", "Meaning"], own)] if own else []
        if len(own) < len(rows):
            sections += ["It also takes the [options for reading data](#options-for-reading-data)."]
    sections += ["## Options for reading data", table(["Option", "Meaning"], reading)]
    return "\n\n".join(sections)


def option_rows(command):
    options = [option for option in command.params if isinstance(option, click.Option)]
    records = filter(None, (option.get_help_record(click.Context(command)) for option in options))
    return [[f"`{flags}`", prose(meaning)] for flags, meaning in records]


def prose(text):
    """Plain text with `code`, as Markdown that keeps its stars and brackets."""
    pieces = text.split("`")
    pieces[::2] = [re.sub(r"([*\[\]|])", r"\\\1", html.escape(p, False)) for p in pieces[::2]]
    return "`".join(pieces)


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(line)} |".replace("\n", " ") for line in lines)
