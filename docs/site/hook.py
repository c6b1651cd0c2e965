"""What MkDocs adds to the manual: every command's help, and a page for each linked example."""

import inspect
import os
import re
from pathlib import Path
from runpy import run_path

import click
from mkdocs.structure.files import File

from fdi.cli import main
from fdi.cli._shared import reading_options

ROOT = Path(__file__).resolve().parents[2]
DOCS = ROOT / "docs"
LINK_UPWARD = re.compile(r"\[([^\]]+)\]\((\.\./[^)#]+)[^)]*\)")

# MkDocs loads this file by its path, so that its neighbour cannot be imported.
prose, table = map(run_path(str(DOCS / "site" / "generate.py")).get, ["prose", "table"])


def on_files(files, config):
    pages = files.documentation_pages()
    linked = {target_of(link, p) for p in pages for link in LINK_UPWARD.finditer(p.content_string)}
    for path in filter(is_shown_as_page, linked):
        name = path.relative_to(ROOT).as_posix()
        content = f"# `{name}`\n\n````\n{path.read_text(encoding='utf-8')}````\n"
        files.append(File.generated(config, f"{name}.md", content=content))
    return files


def on_page_markdown(markdown, page, **_):
    markdown = LINK_UPWARD.sub(lambda link: relink(link, page.file), markdown)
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
