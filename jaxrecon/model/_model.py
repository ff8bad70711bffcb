"""What users describe: dynamics, sensors, and the model that holds them."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Literal

import equinox as eqx
import numpy as np

from jaxrecon.model._arrays import as_function
from jaxrecon.model._at import At
from jaxrecon.model._solvers import RK4, Solver
from jaxrecon.model._summary import describe_model
from jaxrecon.model._uncertainty import Gaussian, Noise, require_noise

ModelFunction = Callable[[Any, At], Any]


class Discrete(eqx.Module):
    """Dynamics whose `step(x, at)` returns the next state. `noise` is added once a step."""

    step: ModelFunction
    noise: Noise | None

    def __init__(self, step: ModelFunction, *, noise: Noise | None = None) -> None:
        self.step = as_function(step, "Discrete step")
        self.noise = None if noise is None else require_noise(noise, "Discrete noise")


class Continuous(eqx.Module):
    """Dynamics whose `rate(x, at)` returns dx/dt. `noise` is a spectral density.

    Inside a step, `at.t` is the solver's own time. With `inputs="hold"` the inputs keep their row's
    values, which lags a sampled signal by half a step; `"linear"` interpolates to the next row.
    """

    rate: ModelFunction
    noise: Noise | None
    solver: Solver
    substeps: int = eqx.field(static=True)
    inputs: Literal["hold", "linear"] = eqx.field(static=True)

    def __init__(
        self,
        rate: ModelFunction,
        *,
        noise: Noise | None = None,
        solver: Solver | None = None,
        substeps: int = 1,
        inputs: Literal["hold", "linear"] = "hold",
    ) -> None:
        if not isinstance(solver, Solver | None):
            raise TypeError(f"solver must be RK4(), Euler() or AdaptiveRK(); given {solver!r}")
        if inputs not in ("hold", "linear"):
            raise ValueError(f'Continuous inputs must be "hold" or "linear"; given {inputs!r}')
        self.rate = as_function(rate, "Continuous rate")
        self.noise = None if noise is None else require_noise(noise, "Continuous noise")
        self.solver = solver or RK4()
        self.substeps = require_count(substeps, "substeps")
        self.inputs = inputs


class Sensor(eqx.Module):
    """A sensor whose `measure(x, at)` returns the reading expected, without noise.

    `angles` is true for readings in radians that wrap, or gives one flag for each channel.
    """

    measure: ModelFunction
    noise: Noise
    angles: bool | tuple[bool, ...] = eqx.field(static=True)

    def __init__(
        self, measure: ModelFunction, *, noise: Noise, angles: bool | Sequence[bool] = False
    ) -> None:
        flags = np.asarray(angles)
        if flags.dtype != bool:
            raise TypeError(f"Sensor angles must be True, False or a list of them; given {angles}")
        self.measure = as_function(measure, "Sensor measure")
        self.noise = require_noise(noise, "Sensor noise")
        self.angles = tuple(flags.ravel().tolist()) if flags.ndim else bool(flags)


class Model(eqx.Module):
    """A prior at the record's first time, dynamics, and sensors by name.

    With no `dynamics` the state is constant. `consider` names leaves whose uncertainty counts but
    whose mean no reading changes. `input_noise` is the error of each sample of `Data.inputs`, by
    the names of its leaves.
    """

    prior: Gaussian
    dynamics: Discrete | Continuous | None
    sensors: dict[str, Sensor]
    consider: tuple[str | int, ...] = eqx.field(static=True)
    input_noise: Noise | None

    def __init__(
        self,
        prior: Gaussian,
        dynamics: Discrete | Continuous | None = None,
        sensors: Mapping[str, Sensor] | None = None,
        *,
        consider: Iterable[str | int] = (),
        input_noise: Noise | None = None,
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

    def __repr__(self) -> str:
        return describe_model(self)


def require_count(value: Any, field: str) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < 1:
        raise ValueError(f"{field} must be a whole number, 1 or more; given {value!r}")
    return int(value)
