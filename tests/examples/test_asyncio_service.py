import runpy

import fdi
from tests.support import ROOT, TANKS


def test_the_restarted_service_prints_the_events_of_an_unbroken_run(capsys):
    names = runpy.run_path(str(ROOT / "examples" / "asyncio_service.py"), run_name="__main__")
    events = fdi.load(TANKS).run(names["history"]).events
    assert (events[0].type, events[-1].type) == ("alarm", "clear")
    assert capsys.readouterr().out.splitlines() == [
        "started at sample 0",
        *(str(event) for event in events if event.index < 400),
        "started at sample 400",
        *(str(event) for event in events if event.index >= 400),
    ]
