"""What an estimate says that each reading should have been."""

import equinox as eqx
import jax
from jaxtyping import Array, Float

from jaxrecon.estimation._driver import bind
from jaxrecon.estimation._estimate import Estimate
from jaxrecon.model import At, Data, Model
from jaxrecon.model._traced import traced


def fitted_readings(
    model: Model, data: Data, estimate: Estimate
) -> dict[str, Float[Array, "steps ..."]]:
    """Each sensor's reading at the estimate, with its estimated errors and its delay.

    The readings less these are the residuals. Rows with no reading get a value too.

    Raises `ValueError` if the estimate is not one of this model and these data.
    """
    return _fitted(traced(model, data), data, estimate)


@eqx.filter_jit
def _fitted(model: Model, data: Data, estimate: Estimate) -> dict[str, Array]:
    (system, record), packed = bind(model, data), estimate._whole.mean
    if packed.shape != (shape := (data.time.size, system.layout.packed_size)):
        raise ValueError(f"The estimate has states of shape {packed.shape}, and the model {shape}")

    def row(state: Array, at: At) -> dict[str, Array]:
        return {
            channels.name: system.expected(channels, state, at).reshape(channels.reading_shape)
            for channels in system.sensors
        }

    return jax.vmap(row)(packed, record.at)
