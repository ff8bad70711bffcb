"""The result of a filter or a smoother."""

import operator
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxrecon.estimation import _conversions
from jaxrecon.estimation._resume import Checkpoint, Kept, checkpoint_at
from jaxrecon.estimation._status import Status
from jaxrecon.kernels import diagonal, safe_sqrt, sandwich
from jaxrecon.model import At, Gaussian
from jaxrecon.model._arrays import as_float_tree, as_function
from jaxrecon.model._at import rows
from jaxrecon.model._dates import Dates
from jaxrecon.model._joint import Derived, Joint
from jaxrecon.model._layout import Layout
from jaxrecon.model._mistakes import brief_refusals
from jaxrecon.model._motion import value_and_jacobian
from jaxrecon.model._program import as_program, row_shapes, state_shapes

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


class Innovations(eqx.Module):
    """One sensor's readings against their predictions. Shaped like the readings, NaN in the gaps.

    Attributes:
        value: The reading less its prediction.
        std: The predicted sigma of that difference.
        whitened: The part that the step's earlier channels do not explain, in sigmas. For a right
            model these are independent unit normals. NaN for a rejected reading.
        weight: What `outliers=` gave the reading: one in full, zero if rejected.
        nis: The normalised innovation squared of each step, summed over this sensor's channels.
    """

    value: Float[Array, "steps ..."]
    std: Float[Array, "steps ..."]
    whitened: Float[Array, "steps ..."]
    weight: Float[Array, "steps ..."]
    nis: Float[Array, " steps"]

    @property
    def normalized(self) -> Float[Array, "steps ..."]:
        return self.value / self.std


class Estimate(eqx.Module):
    """The state at every time, with its uncertainty. It is a pytree.

    Attributes:
        time: The data's times.
        mean: Shaped like the state, with time first.
        std: The same, but a quaternion has three sigmas.
        cov: Shape (steps, n, n), in the order of `names`.
        log_likelihood: Of all the readings. With consider parameters it comes, like the
            innovations, from a pass that solves for them.
        step_log_likelihood: Of each step's readings, given the earlier ones.
        innovations: By sensor name.
        adaptation: The histories of the `adapt=` parts, by name.
        status: Whether the pass succeeded, and if not, why and where.
        passes: How many passes the smoother made; zero for a filter.
        inputs: The data's inputs, for `derive`.
        recovered: With `outliers=`, true where the state was let jump to get out of a locked gate.
    """

    time: Float[Array, " steps"]
    mean: Any
    std: Any
    cov: Float[Array, "steps n n"]
    log_likelihood: Float[Array, ""]
    step_log_likelihood: Float[Array, " steps"]
    innovations: dict[str, Innovations]
    adaptation: dict[str, Array]
    status: Status
    passes: Int[Array, ""]
    inputs: Any
    _layout: Layout = eqx.field(static=True)
    _joint: Joint | None = eqx.field(default=None, kw_only=True)  # if the model adds states
    _dates: Dates | None = None
    _kept: Kept | None = eqx.field(default=None, kw_only=True)  # for resuming
    recovered: Bool[Array, " steps"] | None = eqx.field(default=None, kw_only=True)
    # The readings that the smoother barred, and the noise that it added for jumps.
    _ruling: tuple[Any, Any] | None = eqx.field(default=None, kw_only=True)

    @property
    def names(self) -> tuple[str, ...]:
        """The rows of `cov`."""
        return self._layout.names

    @property
    def dates(self) -> "pd.Index | None":
        """The data's dates or time differences, if it was given any; `time` is then in seconds."""
        return _conversions.dates(self)

    @property
    def errors(self) -> dict[str, Derived]:
        """The `mean` and `std` of the model's components, each as its whole value.

        The keys are a sensor's or a process's name, or `"input."` or `"force."` and a leaf's.
        """
        return self._joint.errors if self._joint else {}

    @property
    def _whole(self) -> Joint:
        if self._joint is not None:
            return self._joint
        batch = self.time.shape
        mean = jnp.concatenate(
            [leaf.reshape(*batch, -1) for leaf in jax.tree.leaves(self.mean)], -1
        )
        return Joint(mean, self.cov, self._layout, self._layout, ())

    def derive(self, function: Callable[[Any, At], Any]) -> Derived:
        """Any function of `(x, at)` along the record, with the sigma that the state gives it."""
        with brief_refusals():
            return _derive(self, program_along(self, function, "derive's argument"))

    def at_row(self, row: int) -> Checkpoint:
        """One row, to go on from with `start=`. A negative one counts from the end."""
        return checkpoint_at(self, operator.index(row))

    def as_prior(self, row: int = -1) -> Gaussian:
        """One row as a model's prior, with its angles, quaternions and correlations.

        Raises:
            ValueError: The model has components, whose correlations only `start=` can keep.
        """
        if self.errors:
            raise ValueError(
                f"A Gaussian cannot hold the state's correlations with {list(self.errors)}. To go "
                "on from this estimate, give it to the filter as start="
            )
        layout, covariance = self._layout, self.at_row(row).priors[0].covariance
        values = jax.tree.leaves(layout.unpack(self._whole.mean[row]))
        marked = [leaf.marked(value) for leaf, value in zip(layout.leaves, values, strict=True)]
        names = tuple(leaf.name for leaf in layout.leaves)
        factor = covariance.take(range(layout.size)).cholesky()
        return Gaussian(
            layout.structure.unflatten(marked), factor={names: factor} if any(names) else factor
        )

    def _checkpoint(self) -> Checkpoint:
        return self.at_row(-1)

    def rejected(self, below: float = 0.0) -> "pd.DataFrame":
        """A row for each reading of weight `below` or less: by default, the rejected ones."""
        return _conversions.rejected(self, below)

    def to_xarray(self, units: Mapping[str, str] | None = None) -> "xr.Dataset":
        """Each leaf and its `_std`, the covariance and the innovations. `units` go by leaf name."""
        return _conversions.to_xarray(self, units)

    def to_pandas(self, units: Mapping[str, str] | None = None) -> "pd.DataFrame":
        """A column for each entry of the state and for its `_std`, indexed by time."""
        return _conversions.to_pandas(self, units)

    def __repr__(self) -> str:
        if isinstance(self.cov, jax.core.Tracer) or not isinstance(
            self.cov, jax.Array | np.ndarray
        ):
            return f"Estimate of {', '.join(self.names)}"
        return _conversions.summary(self)


def program_along(estimate: Estimate, function: Any, role: str) -> Any:
    """A function of `(x, at)` as it is now, traced for this estimate's rows."""
    state, dtype = estimate._layout, estimate.cov.dtype
    at = row_shapes(estimate.time, estimate.inputs, dtype)
    if (joint := estimate._joint) is not None and joint.slots:
        packed = jax.ShapeDtypeStruct(joint.mean.shape[-1:], dtype)
        at = jax.eval_shape(lambda packed, at: joint.arguments(packed, at)[1], packed, at)
    return as_program(as_function(function, role), role, state_shapes(state, dtype), at)


@eqx.filter_jit
def _derive(estimate: Estimate, function: Callable[[Any, At], Any]) -> Derived:
    if estimate.time.ndim > 1:
        return jax.vmap(lambda one: _derive(one, function))(estimate)
    whole, dtype = estimate._whole, estimate.cov.dtype
    layout = whole.layout

    def at_row(row: tuple[Array, Array, At]) -> Derived:
        point, cov, at = row
        value = as_float_tree(function(*whole.arguments(point, at)), "derive's result")
        output = Layout.of(value)

        def packed(error: Array) -> Array:
            result = function(*whole.arguments(layout.plus(point, error), at))
            return output.pack(result, "derive's result", dtype)

        _, jacobian = value_and_jacobian(packed, output.minus, jnp.zeros(layout.size, dtype))
        std = output.unpack_tangent(safe_sqrt(diagonal(sandwich(jacobian, cov))))
        return Derived(output.unpack(output.pack(value, "derive's result", dtype)), std)

    at = rows(estimate.time, estimate.inputs, dtype)
    return jax.lax.map(at_row, (whole.mean, whole.cov, at))
