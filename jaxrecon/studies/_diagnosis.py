"""What `diagnose` returns, and how its findings are told in a few lines."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxrecon.studies._cures import Cure
from jaxrecon.studies._innovation_tests import Channel, Finding
from jaxrecon.studies._statistics import ChiSquare
from jaxrecon.studies._text import Printable, listing, table

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

BLIND_SPOT = "Innovations cannot show an error that is constant, or slow enough to pass for motion."
# The gravest first.
_KINDS = "lockout rejected large biased correlated outliers persistent small changing".split()  # noqa: SIM905
_MOST_SENTENCES = 3
_MOST_NAMES = 3
_MOST_CURES = 2


@dataclass(frozen=True, repr=False)
class Diagnosis(Printable):
    """A filter's consistency, judged from its innovations alone.

    Attributes:
        problems: What is wrong, in words; empty if nothing is.
        channels: The tests of each channel, as "sensor" or "sensor[index]".
        nis: The normalised innovation squared per reading, over the whole record.
        step_nis: The same at each step, with the bounds for that step's number of readings.
        normalized: Each channel's normalised innovations, NaN where a reading is missing.
        cures: By sensor, the one addition that its readings ask for, if any; the clearest first.
        caveat: What these tests could not have shown. It ends the verdict.
    """

    problems: list[str]
    channels: dict[str, Channel]
    nis: ChiSquare
    step_nis: ChiSquare
    normalized: dict[str, np.ndarray]
    time: np.ndarray
    confidence: float
    cures: dict[str, Cure] = field(default_factory=dict)
    caveat: str = ""

    @property
    def ok(self) -> bool:
        return not self.problems

    @property
    def verdict(self) -> str:
        return " ".join(self._sentences())

    def _sentences(self) -> list[str]:
        passed = (
            f"The filter is consistent: the innovations of its {int(self.nis.dof)} readings are "
            "white, unbiased and of the size that it predicts."
        )
        return [*(self.problems or [passed]), *[self.caveat] * bool(self.caveat)]

    def to_dict(self) -> dict[str, Any]:
        """The findings as plain values for JSON, with None for NaN."""

        def plain(numbers: dict[str, Any]) -> dict[str, Any]:
            return {
                key: np.asarray(value).item() if np.isfinite(value) else None
                for key, value in numbers.items()
            }

        return {
            "ok": self.ok,
            "verdict": self.verdict,
            "problems": self.problems,
            "confidence": self.confidence,
            "nis": plain(self.nis._asdict()),
            "channels": {name: plain(_numbers(found)) for name, found in self.channels.items()},
            "cures": {
                name: {"kind": cure.kind, "size": np.asarray(cure.size).tolist(), "line": cure.line}
                | plain({"time": cure.time})
                | {"alternatives": list(cure.alternatives)}
                for name, cure in self.cures.items()
            },
            "caveat": self.caveat,
        }

    def to_pandas(self) -> "pd.DataFrame":
        """One row for each channel."""
        import pandas as pd

        rows = {name: _numbers(channel) for name, channel in self.channels.items()}
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("channel")

    def to_xarray(self) -> "xr.Dataset":
        """The channels' tests, their normalised innovations, and the NIS at each step."""
        normalized = np.reshape(list(self.normalized.values()), (-1, len(self.time)))
        return (
            self.to_pandas()
            .to_xarray()
            .assign(
                normalized=(("time", "channel"), normalized.T),
                step_nis=("time", self.step_nis.mean),
                step_nis_low=("time", self.step_nis.low),
                step_nis_high=("time", self.step_nis.high),
            )
            .assign_coords(time=self.time)
            .assign_attrs(verdict=self.verdict, confidence=self.confidence)
        )

    def _summary(self) -> str:
        header = ("channel", "readings", "rejected", "bias", "NIS", "bounds", "lag 1", "white (p)")
        rows = [
            (
                *(name, c.count, c.rejected, f"{c.bias:+.2f}", f"{c.nis:.3g}"),
                *(f"{c.nis_low:.2f} to {c.nis_high:.2f}", f"{c.autocorrelation:+.2f}"),
                f"{c.whiteness_p:.2g}",
            )
            for name, c in self.channels.items()
        ]
        sentences = self._sentences() if self.problems else [self.verdict]
        return "\n".join([*sentences, table(header, rows)])


def condensed(cures: dict[str, Cure], forces: list[str], findings: Sequence[Finding]) -> list[str]:
    """The clearest cures, and then the worst channel of each of the gravest kinds of finding."""
    by_severity = sorted(findings, key=lambda finding: -finding.severity)
    kinds = [same for kind in _KINDS if (same := [f for f in by_severity if f.kind == kind])]
    sentences = [*forces[:1], *(cure.text for cure in list(cures.values())[:_MOST_CURES])]
    if others := list(cures)[_MOST_CURES:]:
        sentences.append(f"See `cures` for {listing(others, _MOST_NAMES)}.")
    most = 1 if sentences else _MOST_SENTENCES
    for worst, *alike in kinds[:most]:
        names = listing([finding.channel for finding in alike], _MOST_NAMES)
        sentences.append(worst.text + f" Likewise {names}." * bool(alike))
    told = {finding.channel for same in kinds[:most] for finding in same} | set(cures)
    if rest := [f.channel for same in kinds[most:] for f in same if f.channel not in told]:
        names = listing(list(dict.fromkeys(rest)), _MOST_NAMES)
        sentences.append(f"Other tests fail for {names}.")
    return sentences


def _numbers(channel: Channel) -> dict[str, Any]:
    numbers = asdict(channel) | {"ok": channel.ok}
    del numbers["problems"]
    return numbers
