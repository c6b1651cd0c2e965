"""The spellings by which names are compared."""

import re


def spelling(name: str) -> str:
    """A name without its case and spaces."""
    return "".join(name.split()).casefold()


def folded(name: str) -> str:
    """A name without its case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", name.casefold())
