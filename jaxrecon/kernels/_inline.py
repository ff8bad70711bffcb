"""Rewrite the small matrix products in a model function, so that `@` costs it no speed.

One library product would keep the whole loop around it from becoming one kernel: see `_fusion`.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn
from jaxtyping import Array

from jaxrecon.kernels._fusion import on_cpu
from jaxrecon.kernels._linalg import is_inline, matmul

T = TypeVar("T")


def inline_products(work: Callable[[], T]) -> tuple[Callable[[], T], T]:
    """`work`, traced once and rewritten, and the shapes of its results."""
    traced, shapes = jax.make_jaxpr(lambda: work(), return_shape=True)()
    program = _rewrite(traced.jaxpr) if on_cpu() else traced.jaxpr

    def replay() -> T:
        results = jax.core.eval_jaxpr(program, traced.consts)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return replay, shapes


def _rewrite(part: Any) -> Any:
    """What holds no product comes back as the same object, which keeps JAX's caches warm."""
    if isinstance(part, Jaxpr):
        steps = [_rewrite_step(step) for step in part.eqns]
        return part if _same(steps, part.eqns) else part.replace(eqns=steps)
    if isinstance(part, ClosedJaxpr):
        inner = _rewrite(part.jaxpr)
        return part if inner is part.jaxpr else part.replace(jaxpr=inner)
    if type(part) is tuple:  # a conditional's branches
        branches = tuple(map(_rewrite, part))
        return part if _same(branches, part) else branches
    return part


def _rewrite_step(step: JaxprEqn) -> JaxprEqn:
    if step.primitive is lax.dot_general_p:
        arrays = [variable.aval for variable in (*step.invars, *step.outvars)]
        spelled = _spelled_out(*arrays, step.params["dimension_numbers"])
        return step.replace(primitive=spelled.primitive, params=spelled.params) if spelled else step
    params = {name: _rewrite(value) for name, value in step.params.items()}
    return step if _same(params.values(), step.params.values()) else step.replace(params=params)


def _same(new: Any, old: Any) -> bool:
    return all(one is other for one, other in zip(new, old, strict=True))


@cache
def _spelled_out(left: Any, right: Any, result: Any, dimensions: Any) -> JaxprEqn | None:
    """A call that does the work of one `dot_general`, if that is small and plain."""
    (left_sum, right_sum), (left_batch, right_batch) = dimensions
    length = math.prod(left.shape[axis] for axis in left_sum)
    plain = left.dtype == right.dtype == result.dtype and jnp.issubdtype(left.dtype, jnp.floating)
    if not (plain and result.size * length and is_inline(result.size, length)):
        return None

    def stacked(array: Array, batch: tuple[int, ...], summed: tuple[int, ...]) -> Array:
        free = [axis for axis in range(array.ndim) if axis not in (*batch, *summed)]
        count = math.prod(array.shape[axis] for axis in batch)
        return array.transpose(*batch, *summed, *free).reshape(count, length, -1)

    @jax.jit
    def product(left: Array, right: Array) -> Array:
        pair = stacked(left, left_batch, left_sum).mT, stacked(right, right_batch, right_sum)
        return jax.vmap(matmul)(*pair).reshape(result.shape)

    (call,) = jax.make_jaxpr(product)(left, right).eqns
    return call if call.outvars[0].aval == result else None
