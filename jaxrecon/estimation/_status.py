"""Failure as data: why a pass failed, and where."""

import enum
import warnings

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Int


class Cause(enum.IntEnum):
    """The values of `Status.code`."""

    OK = 0
    BAD_PRIOR = 1
    BAD_TIME = 2
    SOLVER_LIMIT = 3
    DYNAMICS_NOT_FINITE = 4
    BAD_PROCESS_NOISE = 5
    SENSOR_NOT_FINITE = 6
    BAD_SENSOR_NOISE = 7
    IMPOSSIBLE_READING = 8
    UPDATE_NOT_FINITE = 9
    NOT_CONVERGED = 10
    TOO_LATE = 11
    STEP_TOO_LONG = 12
    UNREACHABLE_TIME = 13


_NO_COVARIANCE = "is not a covariance: it must be finite, symmetric and positive semidefinite"
_EXPLANATIONS = {
    Cause.BAD_PRIOR: f"the prior's mean is not finite, or its spread {_NO_COVARIANCE}",
    Cause.BAD_TIME: "the time is not finite, or decreases",
    Cause.SOLVER_LIMIT: (
        "the solver could not cross the step in the substeps that it may take. Look for a "
        "singularity in the dynamics, or add rows with no readings inside a long gap; for "
        "AdaptiveRK, raise max_substeps or the tolerance"
    ),
    Cause.STEP_TOO_LONG: (
        "the step to this row is too long for the solver, and under jit it is divided only on "
        "request. Give Continuous divide=True, more substeps, or solver=AdaptiveRK()"
    ),
    Cause.DYNAMICS_NOT_FINITE: (
        "the dynamics or their Jacobian are not finite. Look for NaN in the inputs, or a state "
        "outside the function's domain; for stiff dynamics, raise substeps"
    ),
    Cause.BAD_PROCESS_NOISE: f"the process or input noise {_NO_COVARIANCE}",
    Cause.SENSOR_NOT_FINITE: (
        "sensor {sensor!r} has an infinite reading, or its function or Jacobian is not finite. "
        "Look for NaN in the inputs, or a state outside the function's domain"
    ),
    Cause.BAD_SENSOR_NOISE: "the noise of sensor {sensor!r} " + _NO_COVARIANCE,
    Cause.IMPOSSIBLE_READING: (
        "the innovation covariance of sensor {sensor!r} is singular to working precision: a "
        "reading contradicts what is exactly known, or its noise is lost beside the prior. Give "
        "the sensor independent noise, narrow the prior, or use float64"
    ),
    Cause.UPDATE_NOT_FINITE: (
        "the estimate is not finite. The filter has diverged, or a setting of adapt= or "
        "outliers= is out of range"
    ),
    Cause.NOT_CONVERGED: (
        "the smoother's passes, or one update's iterations, did not converge, and the estimate "
        "is unsettled here. Raise passes or iterations, or start from a better guess="
    ),
    Cause.UNREACHABLE_TIME: (
        "this one of predict's times is out of order, before the record, off the steps of Discrete "
        "dynamics, or past the record with no inputs= for it"
    ),
    Cause.TOO_LATE: (
        "the row is from before the oldest that the stream has kept, since its start or its last "
        "reset. Go on from the state before this step, or give init a longer window="
    ),
}


class Status(eqx.Module):
    """Whether a pass succeeded. After a numerical failure, what depends on it is NaN."""

    code: Int[Array, "*batch"]
    step: Int[Array, "*batch"]  # the first bad step; -1 if there is none
    sensor: Int[Array, "*batch"]  # an index into `sensors`, when the cause names one
    sensors: tuple[str, ...] = eqx.field(static=True)
    # The first step at which rounding may have spoiled the estimate, or -1: a warning, no failure.
    _imprecise: Int[Array, "*batch"] | None = eqx.field(default=None, kw_only=True)

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        return self.code == int(Cause.OK)

    @property
    def message(self) -> str:
        """The cause in words. For a batch, it counts the failures and explains the first."""
        codes = np.asarray(self.code)
        if not codes.any():
            return f"ok, but {doubt}" if (doubt := self._doubt) else "ok"
        run = np.unravel_index(np.argmax(codes != 0), codes.shape)
        cause = Cause(int(codes[run]))
        sensor = self.sensors[int(np.asarray(self.sensor)[run])] if self.sensors else ""
        text = (
            f"{cause.name} at step {int(np.asarray(self.step)[run])}: "
            f"{_EXPLANATIONS[cause].format(sensor=sensor)}."
        )
        if not codes.ndim:
            return text
        place = ", ".join(str(int(index)) for index in run)
        return f"{np.count_nonzero(codes)} of {codes.size} runs failed. Run {place}: {text}"

    @property
    def _doubt(self) -> str:
        steps = np.asarray(-1 if self._imprecise is None else self._imprecise)
        if steps.max(initial=-1) < 0:
            return ""
        return (
            f"precision runs out at step {steps[steps >= 0].min()}, so the estimate and its sigmas "
            "may be wrong. A prior or a prediction is too wide beside a sensor's noise, or a state "
            "too large beside its sigma. Narrow the prior, measure the state from a nearer origin, "
            "or use float64."
        )

    def check(self) -> None:
        """Raise `EstimationError` after a failure. Under `jit` or `vmap` nothing can be raised."""
        raise_failure(self)

    def __repr__(self) -> str:
        return "Status(traced)" if self.traced else f"Status({self.message})"

    @property
    def traced(self) -> bool:
        return isinstance(self.code, jax.core.Tracer)


class EstimationError(RuntimeError):
    """A numerical failure. `throw=False` returns the result with this `status` instead."""

    def __init__(self, status: Status) -> None:
        super().__init__(status)
        self.status = status

    def __str__(self) -> str:
        return self.status.message


def raise_failure(status: Status) -> None:
    """Under `jit` or `vmap` nothing can be raised, and the status alone tells."""
    if status.traced:
        return
    if np.asarray(status.code).any():
        raise EstimationError(status)
    if doubt := status._doubt:
        warnings.warn(f"The filter's {doubt}", RuntimeWarning, stacklevel=4)
