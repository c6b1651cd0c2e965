"""A damaged table gives a result or an FdiError, and never another exception."""

import io
import re

import numpy as np
import pytest

import fdi


def table(header, row):
    return (
        header + "\n" + "".join(row.format(i=i, tag="ab"[i % 2], j=i // 2) + "\n" for i in range(8))
    )


TABLES = [
    table("Time;Status;flow", "14.03.2024 06:0{i};{{ok}};{i},5"),
    table("what,unit,when,how much", "{tag},K1,2024-03-14T06:0{j}:00Z,{i}"),
    table("TagId,TagName,Time,Value,Quality", "7,{tag},3/14/2024 6:0{j} PM,{i},192"),
    table("Date,a,,Date,b", "2024-03-14 0{i}:00,{i},,1{i}-Mar-24,9{i}"),
    table("a Time,a,b Time,b", "2024-03-14 06:0{i},{i},2024-03-14 07:0{i},{i}"),
    table("Year,Month,Day,Hour,a,a", "2024,3,1,{i},{i}.5,1"),
    table("Date\tTime\tms\ta", "2024/03/14\t06:00:00\t{i}00\t{i}"),
    table(';a\n"dd/MM/yy, GMT+02:00";kW', "10/05/24 0{i}:00;{i}"),
    table("", '{{"time": 171039600{i}, "pump": {{"flow": {i}}}}}'),
]
PIECES = [
    "",
    "",
    '"',
    "\n",
    ",",
    ";",
    " ",
    "-1",
    "1e999",
    "99999",
    "Bad",
    "ON",
    "CST",
    "é",
    "\0",
    "²",
]
OPTIONS = [{}, {}, {"period": "auto"}, {"timezone": "Europe/Berlin"}, {"label": "a"}]


def damaged(text, rng):
    tokens = re.findall(r"\w+|\W", text)
    for _ in range(rng.integers(1, 5)):
        at, piece = rng.integers(len(tokens)), rng.choice([*PIECES, *rng.choice(tokens, 8)])
        if rng.random() < 0.3:  # the same damage in every row
            tokens = [piece if token == tokens[at] else token for token in tokens]
        else:
            tokens[at] = piece
    return "".join(tokens)


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(s, marks=pytest.mark.services) for s in range(1, 12))]
)
def test_damaged_tables(seed):
    rng, read = np.random.default_rng(seed), 0
    for text in TABLES * 8:
        text = damaged(text, rng)
        try:
            frame = fdi.read_table(io.StringIO(text), **rng.choice(OPTIONS))
        except fdi.FdiError:
            continue
        read += len(frame) > 0
    assert read > 15
