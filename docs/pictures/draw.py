"""Redraw the manual's pictures: python -m docs.pictures.draw

It needs the extras `test` and `browser`, and Chromium.
"""

import shutil
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from matplotlib.figure import Figure

import fdi
from tests.pages import TUTORIALS, run_page

TANK = {
    "signals": {"inputs": ["pump"], "outputs": ["level"]},
    "model": {"A": 0.9, "B": 0.1, "C": 1, "Q": 1e-4, "R": 0.01},
    "faults": [
        {"name": "sensor bias", "sensor": "level", "size": 0.4},
        {"name": "pump fault", "actuator": "pump", "size": 0.4},
    ],
    "false_alarm_every": 10_000,
}
ONSET, END = 200, 300


def detector(after_alarm="hold"):
    monitor = {"name": "m", "decision": {"kind": "glr", "window": 20}, "after_alarm": after_alarm}
    return fdi.load(TANK | {"monitors": [monitor]})


def record(fault=None, stop=None):
    pump = np.random.default_rng(3).uniform(0, 4, size=(10, 1)).repeat(40, axis=0)
    faults = [fdi.Injection(fault, start=ONSET, stop=stop)] if fault else []
    return fdi.simulate(detector(), inputs=pump, faults=faults, seed=1)


def residual_of(readings):
    return detector().run(readings, residuals=True).trace["m.residual.level"]


def panels(count, height):
    figure = Figure(figsize=(9, height), layout="constrained")
    axes = np.atleast_1d(figure.subplots(count, sharex=True))
    axes[-1].set_xlabel("sample")
    return figure, axes


def residual():
    figure, axes = panels(2, 3.6)
    readings = record("sensor bias")
    lines = {"level": readings["level"], "residual": residual_of(readings)}
    for axis, (name, line) in zip(axes, lines.items(), strict=True):
        axis.plot(line, linewidth=1)
        axis.axvspan(ONSET, len(line), color="tab:red", alpha=0.08)
        axis.set_ylabel(name)
    axes[0].set_title("The sensor reads 0.4 too high in the shaded part")
    axes[1].axhline(0, color="black", linewidth=0.5)
    return figure


def signature():
    """The same noise with and without a fault differs by exactly the signature."""
    figure, [axis] = panels(1, 2.8)
    for fault in ("sensor bias", "pump fault"):
        moved = (residual_of(record(fault)) - residual_of(record()))[ONSET - 5 : ONSET + 50]
        axis.plot(np.arange(-5, 50), moved, ".-", label=fault)
    axis.set(xlabel="samples since the onset", ylabel="mean of the residual")
    axis.legend()
    return figure


def after_alarm():
    figure, axes = panels(3, 5)
    for axis, policy in zip(axes, ("hold", "restart", "adapt"), strict=True):
        result = detector(policy).run(record("sensor bias", stop=END))
        axis.plot(result.trace["m.statistic"], linewidth=1, label="statistic")
        axis.plot(result.trace["m.threshold"], "--", color="gray", label="threshold")
        axis.axvspan(ONSET, END, color="tab:red", alpha=0.08, label="fault")
        for kind, style in ("alarm", "rv"), ("clear", "g^"):
            at = [event.index for event in result.events if event.type == kind]
            axis.plot(at, [0.9] * len(at), style, transform=axis.get_xaxis_transform(), label=kind)
        axis.set(ylabel=policy, xlim=(150, 400))
        axis.margins(y=0.25)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=5)
    return figure


def concepts(folder):
    for draw in (residual, signature, after_alarm):
        draw().savefig(folder / f"{draw.__name__.replace('_', '-')}.png")


def screenshot(report, picture):
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1100, "height": 640}, offline=True)
        page.goto(report.resolve().as_uri())
        page.locator("canvas").first.wait_for()
        page.screenshot(path=picture)


def tutorials(folder):
    for tutorial in TUTORIALS:
        with TemporaryDirectory() as scratch, chdir(scratch):
            run_page(tutorial)
            shutil.copy(f"{Path(tutorial).stem}.png", folder)
            if Path("report.html").exists():
                screenshot(Path("report.html"), folder / "report.png")


if __name__ == "__main__":
    concepts(Path(__file__).parent)
    tutorials(Path(__file__).parent)
