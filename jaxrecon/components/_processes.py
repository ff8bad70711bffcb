"""The random processes that describe a sensor's, an input's or a force's slow errors."""

import math
from typing import TYPE_CHECKING, Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrecon.kernels import diagonal_matrix
from jaxrecon.model._process import Process, Scalar

_POSITIVE = (0.0, math.inf)


class Constant(Process):
    """An unknown constant: a bias, or a calibration error.

    Args:
        std: Its standard deviation before any reading.
        mean: Its expected value.
        consider: Whether to count its uncertainty without estimating it.
        name: Its key in `Estimate.errors`.
    """

    std: Any

    _varies: ClassVar = False

    def __init__(
        self, std: Any, *, mean: Any = 0.0, consider: bool = False, name: str | None = None
    ) -> None:
        self._share(mean, consider, name)
        self.std = self._setting(std, "std", minimum=0)

    def _initial_factor(self) -> Float[Array, "1 1"]:
        return self.std.reshape(1, 1)

    def _density(self) -> Scalar:
        return jnp.zeros_like(self.std)


class _Stationary(Process):
    std: Any
    time: Any

    setting_ranges: ClassVar = {"time": _POSITIVE}

    def __init__(
        self,
        std: Any,
        time: Any,
        *,
        mean: Any = 0.0,
        consider: bool = False,
        name: str | None = None,
    ) -> None:
        self._share(mean, consider, name)
        self.std = self._setting(std, "std", varies=True, minimum=0)
        self.time = self._setting(time, "time", varies=True, above=0)

    def _over_time(self, ratio: float) -> Scalar:
        return jnp.where(self.time > 0, ratio / self.time, jnp.nan)


class GaussMarkov(_Stationary):
    """A stationary first-order Gauss-Markov (Ornstein-Uhlenbeck) process: a slow, rough error.

    Values `lag` apart have the covariance `std**2 * exp(-lag / time)`.

    Args:
        std: Its standard deviation; or a function of `(x, at)`, which is held over each step.
        time: Its correlation time, in the units of the data's clock; or such a function.
        mean: The value that it wanders about.
        consider: Whether to count its uncertainty without estimating it.
        name: Its key in `Estimate.errors`.
    """

    if TYPE_CHECKING:  # else mypy makes one up from the fields
        __init__ = _Stationary.__init__

    def _initial_factor(self) -> Float[Array, "1 1"]:
        return self.std.reshape(1, 1)

    def _decay(self) -> Scalar:
        return self._over_time(1.0)

    def _density(self) -> Scalar:
        return 2 * self._decay() * self.std**2


class Matern32(_Stationary):
    """A stationary Matérn 3/2 process: a slow error that is smooth.

    Values `lag` apart have the covariance `std**2 * (1 + r) * exp(-r)`, with
    `r = sqrt(3) * lag / time`. The arguments are those of `GaussMarkov`.
    """

    if TYPE_CHECKING:  # else mypy makes one up from the fields
        __init__ = _Stationary.__init__

    _derivatives: ClassVar = (None,)

    def _initial_factor(self) -> Float[Array, "2 2"]:
        return self.std * jnp.tri(2, dtype=self.std.dtype)

    def _decay(self) -> Scalar:
        return self._over_time(math.sqrt(3))

    def _density(self) -> Scalar:
        return 4 * self._decay() * self.std**2


class _Integrated(Process):
    """White noise, integrated one or more times."""

    std: Any
    initial_std: Any

    setting_ranges: ClassVar = {"initial_std": _POSITIVE}

    def __init__(
        self,
        std: Any,
        *,
        initial_std: Any = 0.0,
        mean: Any = 0.0,
        consider: bool = False,
        name: str | None = None,
    ) -> None:
        self._share(mean, consider, name)
        self.std = self._setting(std, "std", varies=True, minimum=0)
        self.initial_std = self._setting(initial_std, "initial_std", minimum=0)

    def _initial_factor(self) -> Float[Array, "order order"]:
        rates = [getattr(self, f"{derivative}_std") for derivative in self._derivatives]
        return diagonal_matrix(jnp.stack([self.initial_std, *rates]))

    def _density(self) -> Scalar:
        return self.std**2


class RandomWalk(_Integrated):
    """A random walk (Wiener process), whose variance grows by `std**2` in each unit of time.

    Args:
        std: Its growth per root second; or a function of `(x, at)`, held over each step.
        initial_std: Its standard deviation at the first row.
        mean: Its expected value.
        consider: Whether to count its uncertainty without estimating it.
        name: Its key in `Estimate.errors`.
    """

    if TYPE_CHECKING:
        __init__ = _Integrated.__init__


class ConstantVelocity(_Integrated):
    """A value whose rate is a random walk, as a drifting clock's is.

    The rate's estimate is in `Estimate.errors` too, under the value's key with `.rate` added.

    Args:
        std: The growth of the rate per root second; or a function of `(x, at)`.
        rate_std: The rate's standard deviation at the first row.
        **shared: `initial_std`, `mean`, `consider` and `name`, as for `RandomWalk`.
    """

    rate_std: Any

    setting_ranges: ClassVar = {"rate_std": _POSITIVE}
    _derivatives: ClassVar = ("rate",)

    def __init__(self, std: Any, *, rate_std: Any = 0.0, **shared: Any) -> None:
        super().__init__(std, **shared)
        self.rate_std = self._setting(rate_std, "rate_std", minimum=0)


class ConstantAcceleration(_Integrated):
    """A value whose second derivative is a random walk.

    `Estimate.errors` also has the value's key with `.rate` and with `.acceleration` added.

    Args:
        std: The growth of the acceleration per root second; or a function of `(x, at)`.
        rate_std: The rate's standard deviation at the first row.
        acceleration_std: The acceleration's.
        **shared: `initial_std`, `mean`, `consider` and `name`, as for `RandomWalk`.
    """

    rate_std: Any
    acceleration_std: Any

    setting_ranges: ClassVar = {"rate_std": _POSITIVE, "acceleration_std": _POSITIVE}
    _derivatives: ClassVar = ("rate", "acceleration")

    def __init__(
        self, std: Any, *, rate_std: Any = 0.0, acceleration_std: Any = 0.0, **shared: Any
    ) -> None:
        super().__init__(std, **shared)
        self.rate_std = self._setting(rate_std, "rate_std", minimum=0)
        self.acceleration_std = self._setting(acceleration_std, "acceleration_std", minimum=0)
