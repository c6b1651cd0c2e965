"""Readings that are taken as a run leave all that they would one by one, however unruly."""

import json
import statistics

import numpy as np
import pytest

from fdi.live.row_assembly import Assembler
from fdi.live.tag_clocks import _median_low

SECOND = 10**9
START = 1_700_000_000 * SECOND


def stream(random, count, lag=2):
    """Tags with paces, offsets and jitter of their own, and every kind of mishap."""
    readings, length = [], 1200 // count + 60
    for tag in range(count):
        pace = random.choice([1, 1, 1, 1, 0.25, 2, 7, 30]) if random.random() < 0.5 else 1
        times = np.arange(0, length, pace) + random.choice([0, 0, 0.01, 0.15, 0.5, 0.95])
        times += random.choice([0, 0.03, 0.12]) * random.uniform(-1, 1, len(times))
        times = times[random.random(len(times)) >= random.choice([0, 0, 0.1])]
        silent = random.uniform(0, length) + np.array([0, random.choice([0, 10, 60])])
        times = times[(times < silent[0]) | (times > silent[1])]
        times += (times > length / 2) * (count % 3 == 0) * 200
        arrivals = times + random.choice([0, 0, 0.1, lag]) * random.random(len(times))
        if count % 4 == 0 and tag == 0:
            arrivals = np.ceil(times / 20) * 20 + 1e-4 * times
        slips = random.choice([0, -20, -1, 8, 5000], len(times), p=[0.996, *[0.001] * 4])
        times += slips - (arrivals > 0.8 * length) * (count % 5 == 0) * 50
        readings += zip(arrivals, [tag] * len(times), times.round(3), strict=True)
    _, tags, times = np.array(sorted(readings)).T
    values = np.where(random.random(len(tags)) < 0.02, np.nan, random.random(len(tags)))
    order = with_repeats(tags)
    stamps = START + (times * 1000).round().astype(int) * 10**6
    return tags.astype(int)[order], values[order], stamps[order]


def with_repeats(tags):
    """Now and then some tag's last reading is written again, however old it is."""
    random, order, lasts = np.random.default_rng(len(tags)), [], {}
    for place, tag in enumerate(tags):
        lasts[tag] = place
        order += [place, *random.choice([*lasts.values()], int(random.random() < 0.2))]
    return order


def assembled(make, tags, values, stamps, cuts=None):
    """The rows, and for each reading how many came before it and what was wrong."""
    assembler, rows, told, done, in_runs = make(), [], [], 0, 0
    names = [str(tag) for tag in range(tags.max() + 1)]
    while done < len(tags):
        tag = int(tags[done])
        mistake = assembler.add(tag, values[done], int(stamps[done]))
        is_news = mistake != "repeated"
        told.append((len(rows), mistake, assembler.drop_ahead([tag]) if is_news else []))
        for times, block in assembler.complete() if is_news else ():
            rows += np.column_stack([times - START, block]).tolist()
        done += 1
        if cuts:
            part = slice(done, done + cuts.choice([1, 3, 50, 1000]))
            run = assembler.add_run(tags[part], values[part], stamps[part])
            mistakes = np.where(run.is_repeated, "repeated", None)
            told += [(*own, []) for own in zip(len(rows) + run.given, mistakes, strict=True)]
            rows += np.column_stack([run.stamps - START, run.values]).tolist()
            done, in_runs = done + len(run.given), in_runs + len(run.given)
        if cuts and cuts.random() < 0.02:
            saved, assembler = json.dumps(assembler.save(names)), make()
            assembler.load(json.loads(saved), names)
    return np.array(rows), told, in_runs


@pytest.mark.services
@pytest.mark.parametrize("count", [1, 3, 4, 5, 7, 24])
def test_a_run_is_as_its_readings_one_by_one(count):
    random, share = np.random.default_rng(count), []
    for delay, hold, lag in ((5, None, 0.2), (1, None, 2), (40, 3 * SECOND, 0.2)):
        readings, paced = stream(random, count, lag), (random.random(count) < 0.8).tolist()

        def make(delay=delay, hold=hold, paced=paced):
            return Assembler(SECOND, hold, delay * SECOND, paced, may_wait_longer=True)

        rows, told, _ = assembled(make, *readings)
        found, found_told, in_runs = assembled(make, *readings, cuts=np.random.default_rng(0))
        np.testing.assert_array_equal(found, rows)
        assert found_told == told
        assert len(rows) > 50
        share.append(in_runs / len(told))
    assert max(share) > 0.5


def test_the_median_is_the_standard_librarys():
    random = np.random.default_rng(0)
    for count in random.integers(1, 30, 500).tolist():
        values = random.integers(0, random.choice([2, 5, 1000]), count + 2)
        assert _median_low(values.copy(), count) == statistics.median_low(values[:count])


def test_a_run_that_takes_nothing_changes_nothing():
    assembler = Assembler(SECOND, None, SECOND, [True], may_wait_longer=False)
    for second in (50, 51, *range(10)):  # until it goes back, which hears the late ones again
        assembler.add(0, 1.0, START + second * SECOND)
        assembler.drop_ahead([0])
        list(assembler.complete())
    before = assembler.save(["y"]), assembler._settled
    assert not len(assembler.add_run(np.array([0]), np.ones(1), np.array([START])).given)
    assert (assembler.save(["y"]), assembler._settled) == before


def test_a_reading_that_came_before_its_time_is_not_sorted_into_a_run():
    tags, values = np.array([0, 1, 0, 1, 0, 1, 0, 0, 1, 0, 1]), np.arange(11.0)
    seconds = np.array([1, 1, 3.28, 2, 2.5, 3, 3.01, 3.25, 4, 4.5, 5])
    stamps = START + (seconds * SECOND).round().astype(int)

    def make():
        return Assembler(SECOND, None, 5 * SECOND, [True, True], may_wait_longer=False)

    rows = assembled(make, tags, values, stamps)[0]
    for seed in range(10):
        found = assembled(make, tags, values, stamps, np.random.default_rng(seed))[0]
        np.testing.assert_array_equal(found, rows)


def test_a_saved_time_beyond_the_last_stamp_opens():
    """A thousand periods of a quarter of a year lie beyond 2262."""
    assembler = Assembler(91 * 86400 * SECOND, None, SECOND, [True], may_wait_longer=True)
    until = START + 1000 * assembler.period
    assembler.load(assembler.save(["y"]) | {"batches": [7 * SECOND, until]}, ["y"])
    assert assembler.delay == 7 * SECOND
