"""Whether the innovations of an air data reconstruction are too large."""

from dataclasses import dataclass, replace

import numpy as np

from jaxrecon.estimation import Estimate
from jaxrecon.studies import Diagnosis, diagnose
from jaxrecon.systems.airdata import Setup

_LARGEST_NIS, _LARGEST_LOCAL_NIS = 1.5, 3.0
_STRETCH = 100  # readings


def channel_labels(setup: Setup) -> dict[str, list[str]]:
    """Plain words for each sensor's channels."""
    return {
        "loads": [f"{load} {axis}" for load in ("force", "moment") for axis in "xyz"],
        "pressures": [f"port {name}" for name in setup.ports.names] if setup.ports else [],
    }


@dataclass(frozen=True, repr=False)
class _OneSided(Diagnosis):
    @property
    def verdict(self) -> str:
        return " ".join(self.problems) or (
            f"No channel's innovations are larger than the filter predicts: over "
            f"{int(self.nis.dof)} readings their mean square is {float(self.nis.mean):.2f}."
        )


def one_sided_diagnosis(setup: Setup, estimate: Estimate) -> Diagnosis:
    """Only innovations that are too large fail a run.

    Air is smoother from step to step than a Markov process, and so are a table's errors. The
    innovations of a sound run are therefore small and correlated, and its error bars still hold.
    """
    full, named = diagnose(estimate, cures=False), channel_labels(setup).items()
    labels = {f"{sensor}[{i}]": label for sensor, each in named for i, label in enumerate(each)}
    channels, normalized = {}, {}
    for name, channel in full.channels.items():
        label, limit = labels.get(name, name), max(channel.nis_high, _LARGEST_NIS)
        normalized[label] = full.normalized[name]
        excess = _excess(full.time, normalized[label], limit)
        findings = (f"{label} {excess}",) if excess else ()
        channels[label] = replace(channel, nis_low=0.0, nis_high=limit, problems=findings)
    found = "; ".join(finding for channel in channels.values() for finding in channel.problems)
    problem = (
        f"Innovations are larger than predicted ({found}): the noise is set too low or a model is "
        "wrong, so the error bars are too narrow."
    )
    problems = [problem] if found else []
    return _OneSided(
        problems, channels, full.nis, full.step_nis, normalized, full.time, full.confidence
    )


def _excess(time: np.ndarray, normalized: np.ndarray, limit: float) -> str:
    """How much too large one channel's innovations are, and when; empty if they are not."""
    present = np.isfinite(normalized)
    squares, time = normalized[present] ** 2, time[present]
    if squares.size and squares.mean() > limit:
        return f"{np.sqrt(squares.mean()):.2g} times"
    if squares.size < _STRETCH:
        return ""
    stretches = np.array_split(np.arange(squares.size), squares.size // _STRETCH)
    worst = max(stretches, key=lambda rows: squares[rows].mean())
    if (size := squares[worst].mean()) <= _LARGEST_LOCAL_NIS:
        return ""
    return f"{np.sqrt(size):.2g} times from {time[worst[0]]:.6g} to {time[worst[-1]]:.6g} s"
