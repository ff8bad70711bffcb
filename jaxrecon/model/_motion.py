"""Dynamics on the packed state: one step's mean, and the noise that the step gathers."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxrecon.kernels import (
    Covariance,
    computed_once,
    diagonal_matrix,
    matvec,
    safe_sqrt,
    take_rows,
)
from jaxrecon.model._at import At
from jaxrecon.model._layout import Layout
from jaxrecon.model._model import Continuous, Discrete
from jaxrecon.model._solvers import AdaptiveRK
from jaxrecon.model._uncertainty import Spread, bind_noise

Packed = Float[Array, " packed"]
Mesh = Float[Array, " points"] | None


class Interval(NamedTuple):
    """One step of the record: its first row, and what changes by its end."""

    at: At
    next_inputs: Any
    next_processes: Any = None
    forces: tuple[Float[Array, " n"], Float[Array, " n"]] | None = None  # at its two ends

    def within(self, fraction: Any, interpolate: bool) -> At:
        def blend(start: Array, end: Array) -> Array:
            if not jnp.issubdtype(start.dtype, jnp.floating):
                return start
            return start + (fraction * (end - start)).astype(start.dtype)

        inputs = self.at.inputs
        if interpolate:
            inputs = jax.tree.map(blend, inputs, self.next_inputs)
        processes = self.at.processes
        if self.next_processes is not None:
            processes = jax.tree.map(blend, processes, self.next_processes)
        time = self.at.t + fraction * self.at.dt
        return self.at._replace(t=time, inputs=inputs, processes=processes)


class Stepping:
    """`Discrete` dynamics, or none."""

    interpolates = False

    def __init__(self, dynamics: Discrete | None, layout: Layout, dtype: Any) -> None:
        self.dynamics = dynamics or Discrete(lambda x, at: x)
        self.layout, self.dtype = layout, dtype
        noise = self.dynamics.noise
        self._noise = bind_noise(noise, layout, "dynamics noise", dtype) if noise else None

    def mesh(self, state: Packed, covariance: Covariance, interval: Interval) -> Mesh:
        return None

    def advance(self, state: Packed, interval: Interval, mesh: Mesh) -> Packed:
        moved = self.dynamics.step(self.layout.unpack(state), interval.at)
        packed = self.layout.pack(moved, "dynamics step", self.dtype)
        return packed if interval.forces is None else self.layout.plus(packed, interval.forces[0])

    def noise(self, state: Packed, interval: Interval, mesh: Mesh) -> Covariance | None:
        return self.direct_noise(state, interval.at)

    def direct_noise(self, state: Packed, at: At) -> Covariance | None:
        """What one step's noise adds to the leaves that it enters by."""
        if self._noise is None:
            return None
        return self._noise(self.layout.unpack(state), at).embed(self.layout.size)

    def change(self, state: Packed, interval: Interval) -> Float[Array, " n"]:
        """The state's rate of change, for each whole step."""
        first, bend = self._differences(state, interval)
        return first - bend / 2

    def extrapolate(
        self, state: Packed, interval: Interval, steps: Float[Array, " k"]
    ) -> Float[Array, "k n"]:
        """The state's change over any numbers of steps, along the parabola of the next two."""
        first, bend = self._differences(state, interval)
        return steps[:, None] * (first + (steps[:, None] - 1) / 2 * bend)

    def _differences(self, state: Packed, interval: Interval) -> tuple[Array, Array]:
        once = self.advance(state, interval, None)
        twice = self.advance(once, interval._replace(at=interval.within(1, False)), None)
        first = self.layout.minus(once, state)
        return first, self.layout.minus(twice, once) - first


class Flowing:
    """`Continuous` dynamics."""

    def __init__(self, dynamics: Continuous, layout: Layout, dtype: Any) -> None:
        self.dynamics, self.layout, self.dtype = dynamics, layout, dtype
        self.interpolates = dynamics.inputs == "linear"
        noise = dynamics.noise
        self._density = bind_noise(noise, layout, "dynamics noise", dtype) if noise else None
        # The solver calls the rate at every stage; `jit` lets it be traced once.
        self._slope = jax.jit(self._untraced_slope)

    def mesh(self, state: Packed, covariance: Covariance, interval: Interval) -> Mesh:
        """The substeps' ends, as fractions of the step; None when it is taken whole."""
        solver, substeps = self.dynamics.solver, self.dynamics.substeps
        if not isinstance(solver, AdaptiveRK):
            return None if substeps == 1 else jnp.linspace(0, 1, substeps + 1, dtype=self.dtype)
        variances = covariance.variances
        if self._density is not None:
            density = self._density_at(state, interval, 0.0).embed(self.layout.size)
            variances = variances + density.variances * interval.at.dt
        lifted = jax.vmap(lambda step: self._lift(state, step))(
            diagonal_matrix(safe_sqrt(variances))
        )
        # Derivatives follow the chosen substeps, and never the choice.
        frozen = jax.make_jaxpr(lambda x, fraction: self._slope(x, interval, fraction))(
            state, jnp.zeros((), self.dtype)
        )
        constants, state, lifted = lax.stop_gradient((frozen.consts, state, lifted))

        def slope(x: Array, fraction: Array) -> Array:
            return jax.core.eval_jaxpr(frozen.jaxpr, constants, x, fraction.astype(self.dtype))[0]

        return solver.mesh(slope, state, jnp.linalg.norm(lifted, axis=0), substeps)

    def advance(self, state: Packed, interval: Interval, mesh: Mesh) -> Packed:
        return self._over(mesh, lambda x, *span: self._substep(x, interval, *span), state)

    def noise(self, state: Packed, interval: Interval, mesh: Mesh) -> Covariance | None:
        if self._density is None:
            return None
        if mesh is None:
            return self._substep_noise(state, interval, 0.0, 1.0)

        def gather(
            carried: tuple[Packed, Covariance], start: Array, length: Array
        ) -> tuple[Packed, Covariance]:
            state, earlier = carried
            end, transition = self._differentiate(
                lambda error: self._substep(
                    self.layout.plus(state, error), interval, start, length
                ),
                self.layout.size,
            )
            added = self._substep_noise(state, interval, start, length)
            return end, earlier.transform(transition).add(added).compress()

        nothing = jnp.zeros((self.layout.size,) * 2, self.dtype)
        return self._over(mesh, gather, (state, Covariance(nothing, nothing)))[1]

    def direct_noise(self, state: Packed, at: At) -> Covariance | None:
        if self._density is None:
            return None
        return self._density(self.layout.unpack(state), at).embed(self.layout.size).scale(at.dt)

    def change(self, state: Packed, interval: Interval) -> Float[Array, " n"]:
        slope = self._slope(state, interval, jnp.zeros((), self.dtype))
        return jax.jvp(lambda moved: self.layout.minus(moved, state), (state,), (slope,))[1]

    def extrapolate(
        self, state: Packed, interval: Interval, steps: Float[Array, " k"]
    ) -> Float[Array, "k n"]:
        def change_over(length: Array) -> Array:
            return self.layout.minus(self._substep(state, interval, 0.0, length), state)

        return jax.vmap(change_over)(steps)

    def _untraced_slope(self, state: Packed, interval: Interval, fraction: Array) -> Packed:
        at = interval.within(fraction, self.interpolates)
        rate = self.dynamics.rate(self.layout.unpack(state), at)
        packed = self.layout.pack(rate, "dynamics rate", self.dtype)
        if interval.forces is not None:
            start, end = interval.forces
            packed = packed + self._lift(state, start + fraction * (end - start))
        return packed * at.dt

    def _over(self, mesh: Mesh, substep: Callable, carried: Any) -> Any:
        if mesh is None:
            return substep(carried, 0.0, 1.0)

        def take(carried: Any, span: tuple[Array, Array]) -> tuple[Any, None]:
            if isinstance(self.dynamics.solver, AdaptiveRK):
                return lax.cond(span[1] == 0, lambda same, *_: same, substep, carried, *span), None
            return substep(carried, *span), None

        return lax.scan(take, carried, (mesh[:-1], jnp.diff(mesh)))[0]

    def _substep(
        self,
        state: Packed,
        interval: Interval,
        start: Any,
        length: Any,
        forcing: Callable[[float], Array] | None = None,
    ) -> Packed:
        def change(stage: Packed, node: Any, push: Array | None) -> Packed:
            fraction = jnp.asarray(start + node * length, self.dtype)
            free = length * self._slope(stage, interval, fraction)
            return free if push is None else free + self._lift(stage, push)

        return self.dynamics.solver.tableau.step(change, state, forcing)

    def _substep_noise(
        self, state: Packed, interval: Interval, start: Any, length: Any
    ) -> Covariance:
        """Gauss quadrature of the noise's integral, which keeps it positive semidefinite.

        The transition from each node to the substep's end is the solver's own response to a
        forcing shaped like that node's Lagrange polynomial.
        """
        roots, doubled = np.polynomial.legendre.leggauss(self.dynamics.solver.tableau.noise_nodes)
        nodes, weights = ((roots + 1) / 2).tolist(), (doubled / 2).tolist()
        end = self._substep(state, interval, start, length)
        spreads = [
            self._density_at(state + node * (end - state), interval, start + node * length)
            for node in nodes
        ]
        rows, count = spreads[0].rows(self.layout.size), len(spreads[0].indices)

        def respond(kicks: Array) -> Packed:
            def forcing(place: float) -> Array:
                shapes = [
                    np.prod([(place - other) / (node - other) for other in nodes if other != node])
                    / weight
                    for node, weight in zip(nodes, weights, strict=True)
                ]
                by_node = kicks.reshape(len(nodes), count).T
                return take_rows(matvec(by_node, jnp.asarray(shapes, self.dtype)), rows)

            return self._substep(state, interval, start, length, forcing)

        _, response = self._differentiate(respond, len(nodes) * count)
        total = Covariance.zero(self.layout.size, self.dtype)
        for index, (spread, weight) in enumerate(zip(spreads, weights, strict=True)):
            carried = spread.covariance.transform(response[:, index * count : (index + 1) * count])
            total = total.add(carried.scale(weight * length * interval.at.dt))
        return total

    def _density_at(self, state: Packed, interval: Interval, fraction: Any) -> Spread:
        assert self._density is not None
        return self._density(
            self.layout.unpack(state), interval.within(fraction, self.interpolates)
        )

    def _lift(self, state: Packed, step: Float[Array, " n"]) -> Packed:
        """A small error, as a change in the packed state."""
        if not self.layout.curved:
            return step
        return jax.jvp(lambda s: self.layout.plus(state, s), (jnp.zeros_like(step),), (step,))[1]

    def _differentiate(
        self, function: Callable[[Array], Packed], size: int
    ) -> tuple[Packed, Float[Array, "n size"]]:
        return value_and_jacobian(function, self.layout.minus, jnp.zeros(size, self.dtype))


def value_and_jacobian(
    function: Callable[[Array], Array],
    minus: Callable[[Array, Array], Array],
    point: Float[Array, " n"],
) -> tuple[Array, Float[Array, "m n"]]:
    """The function's value, and its derivative in the tangent space there."""
    value, linear = jax.linearize(function, point)
    value, linear = computed_once((value, linear))

    def along(direction: Any) -> Array:
        return jax.jvp(lambda moved: minus(moved, value), (value,), (linear(direction),))[1]

    return value, jax.vmap(along, in_axes=1, out_axes=1)(np.eye(point.size, dtype=point.dtype))
