"""Noticing a fault inside a step, and skipping work that is not needed."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from jaxrecon.estimation._status import Cause
from jaxrecon.kernels import inline_products, row_sums

T = TypeVar("T")


class Fault(NamedTuple):
    code: Int[Array, "*steps"]
    sensor: Int[Array, "*steps"]

    @property
    def fatal(self) -> Bool[Array, "*steps"]:
        """An estimate that did not converge is kept; after any other fault there is none."""
        return (self.code != 0) & (self.code != int(Cause.NOT_CONVERGED))

    @staticmethod
    def first(*checks: "tuple[Any, Cause, int] | Fault") -> "Fault":
        """The first of the faults, or of the `(failed, cause, sensor)`, that has happened."""
        code = sensor = jnp.int32(0)
        for check in reversed(checks):
            failed, cause, index = (check.code != 0, *check) if isinstance(check, Fault) else check
            code = jnp.where(failed, jnp.int32(cause), code)
            sensor = jnp.where(failed, jnp.int32(index), sensor)
        return Fault(code, sensor)


def not_finite(*arrays: Array) -> Bool[Array, ""]:
    totals = [row_sums(row_sums(jnp.atleast_2d(array))[None])[0] for array in arrays]
    return ~jnp.isfinite(sum(totals))


@jax.custom_batching.custom_vmap
def in_any_run(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """The flag; under `vmap`, one for the whole batch, so that a `cond` can still skip work."""
    return flag


@in_any_run.def_vmap
def _(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return in_any_run(flags.any()), False


def only_if(
    needed: Bool[Array, ""],
    work: Callable[[], T],
    otherwise: Callable[[T], T] = lambda zeros: zeros,
) -> T:
    """Skip work that is not needed: it costs time, and its NaN would reach the gradient."""
    replay, shapes = inline_products(work)
    return lax.cond(
        needed,
        replay,
        lambda: otherwise(jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)),
    )


def choose(condition: Bool[Array, ""], one: Any, other: Any) -> Any:
    """`jnp.where`, for two pytrees of one structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), one, other)
