"""Small runs that the tests of reports share."""

import base64
import json
import re

import numpy as np
import pandas as pd

import fdi
from tests.support import noise

ODD_NAMES = ["=1+1", "</script><b id=stray>$\\nope$", "a\x1b[31m"]
RULE = {"kind": "glr", "threshold": 20}


def config(names=("a", "b"), rule=RULE, **monitor):
    monitors = [{"name": "m", "decision": rule, **monitor}]
    return {"signals": {"outputs": list(names), "period": "1s"}, "monitors": monitors}


def readings(names=("a", "b"), zone=None):
    """Each signal in turn is off by 5 for 100 samples, from 200, 600, and so on."""
    values = noise(400 * len(names) + 200, len(names))
    for number in range(len(names)):
        values[400 * number + 200 :][:100, number] += 5
    times = pd.date_range("2024-01-01", periods=len(values), freq="s", tz=zone)
    return pd.DataFrame(values, times, list(names))


def result(names=("a", "b"), zone=None):
    return fdi.load(config(names, diagnosis="glr_bank")).run(readings(names, zone))


def html(*results):
    report = fdi.Report()
    for piece in results:
        report.add(piece)
    return report.html()


def drawing(page):
    return json.loads(re.search(r'id="drawing">(.*?)</script>', page)[1])


def line(page, name):
    plot = next(plot for plot in drawing(page)["plots"] if plot["name"] == name)
    return [np.frombuffer(base64.b64decode(text), "<f8") for text in plot["lines"][0]]
