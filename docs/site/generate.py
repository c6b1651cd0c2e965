"""Bring the generated parts of the manual up to date: python docs/site/generate.py

Between `<!-- plugin: decision.glr -->` and `<!-- end -->` stand that plugin's docstring and
options. They are kept in the pages, not only in the built site, so that the repository shows them.
"""

import inspect
import json
import re
from pathlib import Path

from fdi.registry import Registry

DOCS = Path(__file__).resolve().parents[1]
PART = re.compile(r"^(<!-- plugin: (\w+)\.(\w+) -->)\n(?s:.*?)^<!-- end -->$", re.MULTILINE)
BOUNDS = {"ge": "≥", "gt": ">", "le": "≤", "lt": "<"}

registry = Registry(only=["builtin"])


def current(page):
    return PART.sub(
        lambda part: f"{part[1]}\n{described(registry.find(part[2], part[3]))}\n\n<!-- end -->",
        page,
    )


def described(plugin):
    description = inspect.cleandoc(plugin.__doc__).partition(">>>")[0].strip()
    paragraphs = [p if p.startswith("    ") else prose(p) for p in description.split("\n\n")]
    if rows := [option_row(name, field) for name, field in plugin.Options.model_fields.items()]:
        paragraphs.append(table(["Option", "Meaning"], rows))
    return "\n\n".join(paragraphs)


def option_row(name, field):
    default = None if field.is_required() else field.get_default(call_default_factory=True)
    if default not in (None, (), [], {}):
        name += f" = {json.dumps(default, default=str)}"
    meaning = field.description or ""
    literals = " ".join(re.findall(r"Literal\[(.*?)\]", str(field.annotation)))
    notes = ["required"] * field.is_required()
    choices = re.findall(r"'([\w.]+)'", literals)
    if not all(re.search(rf'["`]{choice}["`]', meaning) for choice in choices):
        notes.append(" or ".join(f"`{choice}`" for choice in choices))
    notes += [
        f"{sign}{getattr(rule, bound):,.10g}"
        for bound, sign in BOUNDS.items()
        for rule in field.metadata
        if hasattr(rule, bound)
    ]
    return [f"`{name}`", prose(meaning + (f" ({', '.join(notes)})" if notes else ""))]


def prose(text):
    """Plain text with `code`, as Markdown that keeps its stars and brackets."""
    pieces = text.split("`")
    pieces[::2] = [re.sub(r"([*|]|\](?=[(\[]))", r"\\\1", piece) for piece in pieces[::2]]
    pieces[::2] = [re.sub(r"<(?=[A-Za-z/])", "&lt;", piece) for piece in pieces[::2]]
    return "`".join(pieces)


def table(header, rows):
    head, *body = (f"| {' | '.join(line)} |".replace("\n", " ") for line in [header, *rows])
    return "\n".join([head, "|---" * len(header) + "|", *body])


if __name__ == "__main__":
    for path in sorted(DOCS.rglob("*.md")):
        if (new := current(old := path.read_text(encoding="utf-8"))) != old:
            path.write_text(new, encoding="utf-8")
            print(f"rewrote {path.relative_to(DOCS.parent)}")
