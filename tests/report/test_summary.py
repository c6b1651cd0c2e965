import fdi
from tests.report import plants
from tests.support import noise


def test_overlapping_alarms_of_two_monitors_are_one_episode():
    config = plants.config()
    config["monitors"].append({"name": "n", "decision": {"kind": "chi2", "threshold": 25}})
    result = fdi.load(config).run(plants.readings())
    assert len(result.alarms) == 4
    assert "2 alarm episodes" in str(result)


def test_a_run_of_restarts_is_one_episode():
    result = fdi.load(plants.config(after_alarm="restart")).run(plants.readings()[:500])
    assert len(result.alarms) > 20
    assert "1 alarm episode." in str(result)


def test_an_alarm_held_from_an_earlier_run_is_not_called_healthy():
    detector, frame = fdi.load(plants.config()), plants.readings()
    detector.run(frame[:250])
    assert "began before these data and was still in alarm" in str(detector.run(frame[250:280]))


def test_an_open_diagnosis_is_marked_as_unsure():
    data = noise(400, 2) / 10
    data[200:] += 1.5  # on both signals, so that neither fault explains it
    detector = fdi.load(plants.config(diagnosis="glr_bank"))
    alarm = detector.run(data).alarms[0]
    detector.reset()
    result = detector.run(data[: alarm.index + 1])
    assert detector.open_diagnoses()
    detector.reset()
    for text in (str(result), result._repr_html_(), plants.html(result)):
        assert "%, unsure)" in text


def test_names_stay_text_in_the_terminal_and_in_a_notebook():
    result = plants.result(plants.ODD_NAMES)
    assert "a\\x1b[31m" in str(result)
    assert "\x1b" not in str(result)
    assert "&lt;/script&gt;&lt;b id=stray&gt;" in result._repr_html_()
    assert "<b id=stray" not in result._repr_html_()
