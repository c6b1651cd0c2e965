import runpy

from tests.support import ROOT

FOLDER = ROOT / "examples" / "exports"


def test_the_example_exports_are_what_their_script_writes():
    for name, text in runpy.run_path(FOLDER / "make.py")["exports"]().items():
        assert (FOLDER / name).read_text(encoding="utf-8") == text
