"""The parts of a config that steer `fit`, and those that it writes."""

from typing import Annotated

from pydantic import Field

from fdi.contracts import Options


class FitConfig(Options):
    """The steps that only `fit` takes."""

    switches_as_inputs: bool = True
    """Take on/off tags as inputs of a model that is identified, unless the config names them."""
    drop_sentinels: bool = True
    """Learn nothing from brief readings far outside their tag's range, such as -9999."""
    clip_outliers: bool = True
    """Learn a `clip` for each monitor that has none, unless its threshold is given."""
    drop_upsets: bool = True
    """Learn nothing from a brief stretch that is far unlike all the rest, such as a trip."""
    self_test: bool = True
    """Run the detector on the healthy data and on planted faults, for the report."""
    remember: int = Field(100_000, ge=0, le=5_000_000)
    """How many healthy readings to keep in the detector, for `accept`."""


class Sensitivity(Options):
    """The smallest bias on one output that the self-test caught wherever it was planted."""

    bias: float
    """In the output's units."""
    delay: int
    """How many samples after its onset, at the slowest."""


class FitReport(Options):
    """What `fit` made of the healthy data."""

    rows: int
    """How many rows it learned from."""
    tags: dict[str, str]
    """What it did with each column."""
    coloured: dict[str, tuple[str, ...]]
    """For each monitor that should have white residuals, the components that did not."""
    set_aside: tuple[str, ...] = ()
    """The upsets that it learned nothing from."""
    set_aside_rows: tuple[tuple[int, int], ...] = ()
    """The first and the last row of each."""
    likely_inputs: dict[str, str] = Field(default_factory=dict)
    """With no inputs named, the tags that look like inputs, and why."""
    in_alarm: float | None = None
    """The share of the healthy rows on which the detector is in alarm."""
    catches: dict[str, Sensitivity] = Field(default_factory=dict)
    """By output, the smallest bias that it catches."""
    cannot_watch: tuple[str, ...] = ()
    """The outputs on which even a bias of ten standard deviations raises no alarm."""

    def __str__(self) -> str:
        width = max(map(len, self.tags), default=0)
        lines = [f"Learned from {self.rows:,} rows."]
        lines += [f"  {name:<{width}}  {remark}" for name, remark in self.tags.items()]
        lines += [f"Set aside: {upset}." for upset in self.set_aside]
        if self.likely_inputs:
            lines.append("No inputs were named. These look like inputs; name those that are:")
            lines += [f"  {name:<{width}}  {why}" for name, why in self.likely_inputs.items()]
        if coloured := dict.fromkeys(name for own in self.coloured.values() for name in own):
            lines.append(
                f"The prediction errors are not white in {', '.join(coloured)}: the model misses "
                "some dynamics, and the thresholds are higher for it."
            )
        if self.in_alarm is not None:
            lines.append(f"Self-test: in alarm on {self.in_alarm:.1%} of the healthy rows.")
        if self.catches:
            lines.append("The smallest sudden bias that it catches, in each tag's units:")
        elif self.in_alarm is not None and not self.cannot_watch:
            lines.append("It found no quiet stretch to plant biases in, so its sight is untested.")
        for name, own in self.catches.items():
            when = f"within {own.delay + 1:,} samples" if own.delay else "at once"
            lines.append(f"  {name:<{width}}  {own.bias:.2g}, {when}")
        if self.cannot_watch:
            lines.append(f"It cannot watch {', '.join(self.cannot_watch)}.")
        return "\n".join(lines)


class Memory(Options):
    """What `accept` needs to fit again without the first data."""

    learned: tuple[tuple[str, ...], ...]
    """The paths of the keys that `fit` filled in."""
    columns: tuple[str, ...]
    """The signals of each row."""
    lengths: tuple[Annotated[int, Field(ge=1)], ...]
    """The rows in each remembered stretch."""
    data: str = Field(repr=False)
    """The local times in ns, then each signal: 8 little-endian bytes a cell, zlib and Base64."""
