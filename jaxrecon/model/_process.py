"""What a model needs of a random process. The processes themselves are in `components`."""

import abc
import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import equinox as eqx
from jaxtyping import Array, Float

from jaxrecon.model._arrays import as_function
from jaxrecon.model._settings import setting

Scalar = Float[Array, ""]


class Process(eqx.Module):
    """The type of `Constant`, `RandomWalk`, `GaussMarkov` and the other random processes.

    A process has independent channels, and each of its numbers is one for all of them or an array
    with one for each. Any may be `Free`.

    Attributes:
        mean: Its expected value.
        consider: Whether to count its uncertainty without estimating it.
        name: Its key in `Estimate.errors`, if not the one that its place gives it.
    """

    mean: Any
    consider: bool = eqx.field(static=True)
    name: str | None = eqx.field(static=True)

    setting_ranges: ClassVar[dict[str, tuple[float, float]]] = {"std": (0.0, math.inf)}
    # What each entry of the chain in `_markov` is reported as, after the first.
    _derivatives: ClassVar[tuple[str | None, ...]] = ()
    _varies: ClassVar[bool] = True

    def _share(self, mean: Any, consider: bool, name: str | None) -> None:
        if not isinstance(consider, bool) or not isinstance(name, str | None):
            raise TypeError(f"{type(self).__name__} takes True or False for consider, and a name")
        self.mean, self.consider, self.name = self._setting(mean, "mean"), consider, name

    def _setting(self, value: Any, field: str, varies: bool = False, **bounds: float) -> Any:
        field = f"{type(self).__name__} {field}"
        if varies and callable(value):
            return as_function(value, field)
        return setting(value, field, **{"above": -math.inf, "below": math.inf, **bounds})

    # These three are asked of one channel, whose settings are single numbers.

    @abc.abstractmethod
    def _initial_factor(self) -> Float[Array, "order order"]: ...

    def _decay(self) -> Scalar | None:
        return None

    @abc.abstractmethod
    def _density(self) -> Scalar: ...


class ScaleFactor(eqx.Module):
    """An error in proportion to the signal: what is recorded is `(1 + process) * true`.

    Args:
        process: The fractional error, such as `Constant(std=0.01)`.
    """

    process: Process

    def __init__(self, process: Process) -> None:
        if not isinstance(process, Process):
            raise TypeError(
                f"ScaleFactor takes a process, as in ScaleFactor(Constant(std=0.01)); "
                f"given {process!r}"
            )
        self.process = process


Errors = Process | ScaleFactor | Sequence[Process | ScaleFactor]


def as_errors(value: Any, field: str, scaling: bool = True) -> Any:
    """One component as it is, several as a tuple, and None for none."""
    allowed = (Process, ScaleFactor) if scaling else (Process,)
    several = isinstance(value, list | tuple)
    for each in value if several else [] if value is None else [value]:
        if not isinstance(each, allowed):
            raise TypeError(
                f"{field} takes a process such as GaussMarkov(std=..., time=...), or a list of "
                f"them; given {type(each).__name__}"
            )
    return (tuple(value) or None) if several else value


def as_errors_by_name(value: Any, field: str, scaling: bool = True) -> Any:
    """As `as_errors`, for each leaf that a dict names; without one, for every leaf."""
    if not isinstance(value, Mapping):
        return as_errors(value, field, scaling)
    return {str(k): as_errors(v, f"{field} {k!r}", scaling) for k, v in value.items()} or None
