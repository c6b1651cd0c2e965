"""Allowing for the chance that an alarm on a fitted detector is a healthy change."""

from dataclasses import replace

from fdi.contracts import Candidate

UNKNOWN = "unknown"


def doubted(candidates: list[Candidate], strength: float) -> list[Candidate]:
    """Move some probability to "unknown", but never the first place: a weak lead is worth naming.

    `strength` is the evidence, in multiples of the most that the healthy record showed. Real plants
    pass their own records by two or three times with nothing broken, which no Gaussian likelihood
    allows for. So the doubt is 34% at twice, 9% at three times and 1% at five.
    """
    unknown = sum(c.probability for c in candidates if c.fault == UNKNOWN)
    lead = max(c.probability for c in candidates) - unknown
    doubt = 1 / (1 + (min(strength, 1e6) / 1.7) ** 4)
    doubt = min(doubt, 0.9 * lead / (1 + lead)) if lead > 0 else doubt
    return [
        replace(c, probability=float((1 - doubt) * c.probability + doubt * (c.fault == UNKNOWN)))
        for c in candidates
    ]
