"""What users describe: dynamics, sensors, and the model that holds them."""

import copy
import dataclasses
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Literal, Self

import equinox as eqx
import numpy as np

from jaxrecon.model._arrays import as_function
from jaxrecon.model._at import At
from jaxrecon.model._free import resolve
from jaxrecon.model._process import Errors, as_errors, as_errors_by_name
from jaxrecon.model._settings import setting
from jaxrecon.model._solvers import RK4, Solver
from jaxrecon.model._summary import describe_model
from jaxrecon.model._uncertainty import Gaussian, Noise, require_noise

ModelFunction = Callable[[Any, At], Any]
ErrorsByName = Mapping[str, Errors] | Errors


class Discrete(eqx.Module):
    """Dynamics whose `step(x, at)` returns the next state. `noise` is added once a step.

    So is `force`: an unknown process for each leaf that it names, such as `GaussMarkov`.
    """

    step: ModelFunction
    noise: Noise | None
    force: Any

    def __init__(
        self, step: ModelFunction, *, noise: Noise | None = None, force: ErrorsByName | None = None
    ) -> None:
        self.step = as_function(step, "Discrete step")
        self.noise = None if noise is None else require_noise(noise, "Discrete noise")
        self.force = as_errors_by_name(force, "Discrete force", scaling=False)


class Continuous(eqx.Module):
    """Dynamics whose `rate(x, at)` returns dx/dt. `noise` is a spectral density.

    Inside a step, `at.t` is the solver's own time. With `inputs="hold"` the inputs keep their row's
    values, which lags a sampled signal by half a step; `"linear"` interpolates to the next row.
    `force` adds an unknown process, such as `GaussMarkov`, to the rate of each leaf that it names.

    A step that a fixed solver cannot cross, such as a gap in the data, is divided. That takes more
    code, which by default is compiled only once a step needs it. Under `jit` or `vmap` that may be
    too late, and the status is `STEP_TOO_LONG`. `divide=True` compiles it from the start, and
    `divide=False` takes every step as it comes, unchecked.
    """

    rate: ModelFunction
    noise: Noise | None
    solver: Solver
    substeps: int = eqx.field(static=True)
    inputs: Literal["hold", "linear"] = eqx.field(static=True)
    force: Any
    divide: bool | None = eqx.field(static=True)

    def __init__(
        self,
        rate: ModelFunction,
        *,
        noise: Noise | None = None,
        solver: Solver | None = None,
        substeps: int = 1,
        inputs: Literal["hold", "linear"] = "hold",
        force: ErrorsByName | None = None,
        divide: bool | None = None,
    ) -> None:
        if not isinstance(divide, bool | None):
            raise TypeError(f"Continuous divide must be True, False or None; given {divide!r}")
        if not isinstance(solver, Solver | None):
            raise TypeError(f"solver must be RK4(), Euler() or AdaptiveRK(); given {solver!r}")
        if inputs not in ("hold", "linear"):
            raise ValueError(f'Continuous inputs must be "hold" or "linear"; given {inputs!r}')
        self.rate = as_function(rate, "Continuous rate")
        self.noise = None if noise is None else require_noise(noise, "Continuous noise")
        self.solver = solver or RK4()
        self.substeps = require_count(substeps, "substeps")
        self.inputs = inputs
        self.force = as_errors_by_name(force, "Continuous force", scaling=False)
        self.divide = divide


class Sensor(eqx.Module):
    """One instrument, of one or more channels.

    Args:
        measure: `measure(x, at)` returns the reading expected, without errors. For a reading of
            attitude it returns a `Quaternion`, whose noise is in radians about the body's axes.
        noise: The white part of the reading's error.
        angles: True for readings in radians that wrap, or one flag for each channel.
        error: The rest of the error: a process such as `GaussMarkov` or `Constant`, a
            `ScaleFactor`, or a list of them. `Estimate.errors` has their estimates.
        delay: A reading at `t` shows the state at `t - delay`. It may be negative, or `Free`.
        delay_rows: How many earlier rows are kept for the delay, at the cost of that many copies of
            the leaves that `measure` reads. A longer delay spreads them out.
    """

    measure: ModelFunction
    noise: Noise
    angles: bool | tuple[bool, ...] = eqx.field(static=True)
    error: Any
    delay: Any
    delay_rows: int = eqx.field(static=True)

    def __init__(
        self,
        measure: ModelFunction,
        *,
        noise: Noise,
        angles: bool | Sequence[bool] = False,
        error: Errors | None = None,
        delay: Any = None,
        delay_rows: int = 4,
    ) -> None:
        flags = np.asarray(angles)
        if flags.dtype != bool:
            raise TypeError(f"Sensor angles must be True, False or a list of them; given {angles}")
        self.measure = as_function(measure, "Sensor measure")
        self.noise = require_noise(noise, "Sensor noise")
        self.angles = tuple(flags.ravel().tolist()) if flags.ndim else bool(flags)
        self.error = as_errors(error, "Sensor error")
        self.delay = (
            delay
            if delay is None
            else setting(delay, "Sensor delay", above=-math.inf, below=math.inf)
        )
        if np.ndim(resolve(self.delay)):
            raise ValueError("Sensor delay must be one number: make a sensor for each delay")
        self.delay_rows = require_count(delay_rows, "delay_rows", least=2)

    def replace(self, **changes: Any) -> Self:
        """A copy with these arguments changed, as in `sensor.replace(delay=0.1)`."""
        return _replace(self, Sensor, changes)


class Model(eqx.Module):
    """A prior at the record's first time, dynamics, and sensors by name.

    Args:
        prior: The state at the first row, before its readings are used.
        dynamics: How the state moves. With none it is constant.
        sensors: By the names of `Data.readings`.
        consider: Names of leaves whose uncertainty counts but whose mean no reading changes.
        input_noise: The white error of each sample of `Data.inputs`, by the names of its leaves.
        input_error: The inputs' other errors, by the same names and as for `Sensor(error=)`. Model
            functions see the inputs with these taken out.
        processes: Further unknown processes by name, which functions read from `at.processes`.
    """

    prior: Gaussian
    dynamics: Discrete | Continuous | None
    sensors: dict[str, Sensor]
    consider: tuple[str | int, ...] = eqx.field(static=True)
    input_noise: Noise | None
    input_error: Any
    processes: dict[str, Any] | None
    _key: Any = eqx.field(static=True, default=None, init=False)  # see `_traced.keyed`

    def __init__(
        self,
        prior: Gaussian,
        dynamics: Discrete | Continuous | None = None,
        sensors: Mapping[str, Sensor] | None = None,
        *,
        consider: Iterable[str | int] = (),
        input_noise: Noise | None = None,
        input_error: ErrorsByName | None = None,
        processes: Mapping[str, Errors] | None = None,
    ) -> None:
        if not isinstance(prior, Gaussian):
            raise TypeError(f"Model prior must be a Gaussian; given {type(prior).__name__}")
        if not isinstance(dynamics, Discrete | Continuous | None):
            raise TypeError("Model dynamics must be Discrete(step) or Continuous(rate)")
        sensors = {} if sensors is None else sensors
        if not (
            isinstance(sensors, Mapping)
            and all(isinstance(k, str) and isinstance(v, Sensor) for k, v in sensors.items())
        ):
            raise TypeError('Model sensors go by name, as in {"altimeter": Sensor(...)}')
        self.prior = prior
        self.dynamics = dynamics
        self.sensors = dict(sensors)
        self.consider = (consider,) if isinstance(consider, str) else tuple(consider)
        self.input_noise = (
            None if input_noise is None else require_noise(input_noise, "Model input_noise")
        )
        if not isinstance(processes, Mapping | None):
            raise TypeError('Model processes go by name, as in {"wind": GaussMarkov(...)}')
        self.input_error = as_errors_by_name(input_error, "Model input_error")
        self.processes = as_errors_by_name(processes, "Model processes", scaling=False)
        self._key = None

    def replace(self, **changes: Any) -> Self:
        """A copy with these arguments changed, as in `model.replace(consider=["bias"])`."""
        return _replace(self, Model, changes)

    def __repr__(self) -> str:
        return describe_model(self)


def require_count(value: Any, field: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{field} must be a whole number, {least} or more; given {value!r}")
    return int(value)


def _replace(original: Any, base: Any, changes: dict[str, Any]) -> Any:
    """The base class's constructor checks the changes, and a subclass keeps its own fields."""
    given = {f.name: getattr(original, f.name) for f in dataclasses.fields(base) if f.init}
    checked, replaced = base(**given | changes), copy.copy(original)
    for name in given:
        object.__setattr__(replaced, name, getattr(checked, name))
    return replaced
