import io

import pytest

from fdi.io import read_table
from fdi.io.formats import text


@pytest.fixture
def read():
    """Read a table from text or bytes."""

    def read(content, **options):
        data = content.encode() if isinstance(content, str) else content
        return read_table(io.BytesIO(data), **options)

    return read


@pytest.fixture
def tiny_batches(monkeypatch):
    """Make a small file span many blocks, as a long one does."""
    monkeypatch.setattr(text, "FIRST_BATCH", 16)
    monkeypatch.setattr(text, "BATCH", 48)
