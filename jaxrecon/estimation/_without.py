"""A record without some of its readings, to run again."""

from collections.abc import Mapping

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import ArrayLike, Bool

from jaxrecon.estimation._estimate import Estimate
from jaxrecon.model import Data


def without_readings(data: Data, drop: Estimate | Mapping[str, Bool[ArrayLike, "..."]]) -> Data:
    """The record with some readings marked as missing. Its shapes stay, so nothing recompiles.

    Args:
        data: The record.
        drop: An estimate of this record, to drop the readings that it rejected. Or a mask for some
            of the sensors, true where a reading is to go: shaped like the readings, or like
            `data.time` to drop whole rows, or (1, channels) to drop whole channels.

    Raises `ValueError` for an unknown sensor, or a mask of another type or shape.
    """
    readings = dict(data.readings)
    if isinstance(drop, Estimate):
        masks = {name: found.weight == 0 for name, found in drop.innovations.items()}
        for name in masks.keys() & readings.keys():
            if (masks[name].shape[-1], readings[name].shape[-1]) == (3, 4):
                masks[name] = masks[name].any(-1, keepdims=True)  # a quaternion goes whole
        drop = masks
    for name, given in drop.items():
        if name not in readings:
            raise ValueError(f"There are no readings of {name!r}; there are of {list(readings)}")
        mask, shape = jnp.asarray(given), readings[name].shape
        mask = mask.reshape(mask.shape + (1,) * (len(shape) - mask.ndim))
        fits = mask.ndim == len(shape) and all(
            size in (1, whole) for size, whole in zip(mask.shape, shape, strict=True)
        )
        if mask.dtype != bool or not fits:
            raise ValueError(
                f"The mask for {name!r} must be boolean and fit the shape {shape}; "
                f"it is {mask.dtype} of shape {jnp.shape(given)}"
            )
        readings[name] = jnp.where(mask, jnp.nan, readings[name])
    return eqx.tree_at(lambda old: old.readings, data, readings)  # a batch too
