"""Reading tables of plant signals from files as people save them."""

from fdi.config.reading import ReadOptions
from fdi.io.formats.sniff import Source
from fdi.io.reader import read_chunks, read_table

__all__ = ["ReadOptions", "Source", "read_chunks", "read_table"]
