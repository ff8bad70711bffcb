"""Dynamics on the packed state: one step's mean, and the noise that the step gathers."""

from collections.abc import Callable
from functools import partial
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
    row_sums,
    safe_sqrt,
    take_rows,
)
from jaxrecon.model._at import At
from jaxrecon.model._layout import Layout
from jaxrecon.model._long_steps import DIVIDING, divided, is_too_long, over_division
from jaxrecon.model._model import Continuous, Discrete
from jaxrecon.model._quantities import find_quantities
from jaxrecon.model._samples import between
from jaxrecon.model._solvers import AdaptiveRK, Tableau
from jaxrecon.model._uncertainty import Spread, bind_noise

Packed = Float[Array, " packed"]


class Substeps(NamedTuple):
    """How one step is taken. Ends are fractions of the step, and NaN if the solver gave up."""

    ends: Float[Array, " points"] | None  # None to take it whole
    too_long: Any = False
    # If the model divides: finds the ends to use then, which are too many to find at every step.
    finer: Callable[[], Float[Array, " points"]] | None = None

    def exhausted(self, failed: Any) -> Any:
        """Whether the solver gave up, given whether the step's result is not finite."""
        if self.finer is not None:
            return self.too_long & failed
        return self.ends is not None and jnp.isnan(self.ends[-1])

    @property
    def uncrossed(self) -> Any:
        return self.too_long if self.finer is None else False


Mesh = Substeps | None


class Interval(NamedTuple):
    """One step of the record: its first row, and what changes by its end."""

    at: At
    next_inputs: Any
    next_processes: Any = None
    forces: tuple[Float[Array, " n"], Float[Array, " n"]] | None = None  # at its two ends

    def within(self, fraction: Any, interpolated: list[bool] | None = None) -> At:
        """The row part of the way through. `interpolated` flags the inputs that are not held."""

        def blend(start: Array, end: Array) -> Array:
            return between(start, end, fraction, self.at.dt.dtype)

        inputs = self.at.inputs
        if interpolated:
            starts, structure = jax.tree.flatten(inputs)
            ends = zip(starts, jax.tree.leaves(self.next_inputs), interpolated, strict=True)
            inputs = jax.tree.unflatten(
                structure, [blend(a, b) if flag else a for a, b, flag in ends]
            )
        processes = self.at.processes
        if self.next_processes is not None:
            processes = jax.tree.map(blend, processes, self.next_processes)
        time = self.at.t + fraction * self.at.dt
        return self.at._replace(t=time, inputs=inputs, processes=processes)


class LocalPath(NamedTuple):
    """The noiseless motion near a state, with time counted in steps."""

    slope: Float[Array, " n"]
    change: Callable[[Float[Array, ""]], Float[Array, " n"]]


class Stepping:
    """`Discrete` dynamics, or none."""

    interpolates, interpolated = False, None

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

    def path_through(self, state: Packed, interval: Interval) -> LocalPath:
        """The parabola of the next two steps. A loop compiles the dynamics once for both."""

        def step(before: Packed, count: Array) -> tuple[Packed, Array]:
            after = self.advance(before, interval._replace(at=interval.within(count)), None)
            return after, self.layout.minus(after, before)

        _, changes = lax.scan(step, state, jnp.arange(2, dtype=self.dtype))
        first, second = changes[0], changes[1]
        bend = second - first
        return LocalPath(first - bend / 2, lambda steps: steps * (first + (steps - 1) / 2 * bend))


class Flowing:
    """`Continuous` dynamics."""

    def __init__(self, dynamics: Continuous, layout: Layout, dtype: Any, x: Any, at: At) -> None:
        self.dynamics, self.layout, self.dtype = dynamics, layout, dtype
        self.interpolates = dynamics.inputs == "linear"
        noise = dynamics.noise
        self._density = bind_noise(noise, layout, "dynamics noise", dtype) if noise else None
        # The solver calls the rate at every stage; `jit` lets it be traced once.
        self._slope = jax.jit(self._untraced_slope)

        def felt(at: At) -> Any:
            rate = layout.pack(dynamics.rate(x, at), "dynamics rate", dtype)
            return rate, self._density and self._density(x, at).covariance.matrix

        self.interpolated = find_quantities(felt, at, dtype) if self.interpolates else None

    def mesh(self, state: Packed, covariance: Covariance, interval: Interval) -> Mesh:
        solver, substeps, divide = (
            self.dynamics.solver,
            self.dynamics.substeps,
            self.dynamics.divide,
        )
        equal = None if substeps == 1 else jnp.linspace(0, 1, substeps + 1, dtype=self.dtype)
        if divide is False and not isinstance(solver, AdaptiveRK):
            return Substeps(equal)
        rate = jax.make_jaxpr(lambda x, fraction: self._slope(x, interval, fraction))(
            state, jnp.zeros((), self.dtype)
        )
        given = rate.consts, state, self._packed_std(state, covariance, interval)

        def choose(how: Callable, *settings: Any) -> Array:
            # Derivatives follow the chosen substeps, and never the choice.
            constants, state, std = lax.stop_gradient(given)

            def slope(x: Array, fraction: Array) -> Array:
                return jax.core.eval_jaxpr(rate.jaxpr, constants, x, fraction.astype(self.dtype))[0]

            return how(slope, state, std, *settings)

        if isinstance(solver, AdaptiveRK):
            return Substeps(choose(solver.mesh, substeps))
        too_long = choose(is_too_long, solver.tableau, solver.limits, substeps)
        return Substeps(equal, too_long, partial(choose, divided, too_long) if divide else None)

    def advance(self, state: Packed, interval: Interval, mesh: Mesh) -> Packed:
        def substep(tableau: Tableau, state: Packed, start: Any, length: Any) -> Packed:
            return self._substep(tableau, state, interval, start, length)

        return self._over(mesh, substep, state)

    def noise(self, state: Packed, interval: Interval, mesh: Mesh) -> Covariance | None:
        if self._density is None:
            return None
        solver, size = self.dynamics.solver, self.layout.size
        if mesh is None or (mesh.ends is None and mesh.finer is None):
            return self._substep_noise(solver.tableau, state, interval, 0.0, 1.0)

        def gather(
            tableau: Tableau, carried: tuple[Packed, Covariance], start: Any, length: Any
        ) -> tuple[Packed, Covariance]:
            state, earlier = carried
            added = self._substep_noise(tableau, state, interval, start, length)
            if isinstance(start, float):  # the whole step, with no noise before it
                return state, earlier.add(added).compress()

            def moved(error: Array) -> Packed:
                return self._substep(
                    tableau, self.layout.plus(state, error), interval, start, length
                )

            end, transition = self._differentiate(moved, size)
            return end, earlier.transform(transition).add(added).compress()

        nothing = jnp.zeros((size, size), self.dtype)
        return self._over(mesh, gather, (state, Covariance(nothing, nothing)))[1]

    def direct_noise(self, state: Packed, at: At) -> Covariance | None:
        if self._density is None:
            return None
        return self._density(self.layout.unpack(state), at).embed(self.layout.size).scale(at.dt)

    def path_through(self, state: Packed, interval: Interval) -> LocalPath:
        def change(steps: Array) -> Array:
            end = self._substep(self.dynamics.solver.tableau, state, interval, 0.0, steps)
            return self.layout.minus(end, state)

        rate = self._slope(state, interval, jnp.zeros((), self.dtype))
        _, slope = jax.jvp(lambda moved: self.layout.minus(moved, state), (state,), (rate,))
        return LocalPath(slope, change)

    def _untraced_slope(self, state: Packed, interval: Interval, fraction: Array) -> Packed:
        at = interval.within(fraction, self.interpolated)
        rate = self.dynamics.rate(self.layout.unpack(state), at)
        packed = self.layout.pack(rate, "dynamics rate", self.dtype)
        if interval.forces is not None:
            start, end = interval.forces
            packed = packed + self._lift(state, start + fraction * (end - start))
        return packed * at.dt

    def _packed_std(self, state: Packed, covariance: Covariance, interval: Interval) -> Packed:
        """The sigma of each of the packed state's numbers, with the step's own noise."""
        variances = covariance.variances
        if self._density is not None:
            density = self._density_at(state, interval, 0.0).embed(self.layout.size)
            variances = variances + density.variances * interval.at.dt
        if not self.layout.curved:
            return safe_sqrt(variances)
        lifted = jax.vmap(partial(self._lift, state))(diagonal_matrix(safe_sqrt(variances)))
        return safe_sqrt(row_sums(lifted.T**2))

    def _over(self, mesh: Mesh, substep: Callable, carried: Any) -> Any:
        """Apply `substep(tableau, carried, start, length)` all along the step."""
        solver = self.dynamics.solver
        own, (ends, too_long, finer) = partial(substep, solver.tableau), mesh or Substeps(None)

        def take(carried: Any, span: tuple[Array, Array]) -> tuple[Any, None]:
            if isinstance(solver, AdaptiveRK):
                return lax.cond(span[1] == 0, lambda same, *_: same, own, carried, *span), None
            return own(carried, *span), None

        # A step that is divided is first taken with no length, which unlike a long one is finite.
        reach = 1.0 if finer is None else jnp.where(too_long, 0, 1).astype(self.dtype)
        if ends is None:
            carried = own(carried, 0.0, reach)
        else:
            carried = lax.scan(take, carried, (reach * ends[:-1], reach * jnp.diff(ends)))[0]
        if finer is None:
            return carried
        return over_division(too_long, finer, partial(substep, DIVIDING), carried)

    def _substep(
        self,
        tableau: Tableau,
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

        return tableau.step(change, state, forcing)

    def _substep_noise(
        self, tableau: Tableau, state: Packed, interval: Interval, start: Any, length: Any
    ) -> Covariance:
        """Gauss quadrature of the noise's integral, which keeps it positive semidefinite.

        The transition from each node to the substep's end is the solver's own response to a
        forcing shaped like that node's Lagrange polynomial.
        """
        roots, doubled = np.polynomial.legendre.leggauss(tableau.noise_nodes)
        nodes, weights = ((roots + 1) / 2).tolist(), (doubled / 2).tolist()
        end = self._substep(tableau, state, interval, start, length)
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

            return self._substep(tableau, state, interval, start, length, forcing)

        _, response = self._differentiate(respond, len(nodes) * count)
        total = Covariance.zero(self.layout.size, self.dtype)
        for index, (spread, weight) in enumerate(zip(spreads, weights, strict=True)):
            carried = spread.covariance.transform(response[:, index * count : (index + 1) * count])
            total = total.add(carried.scale(weight * length * interval.at.dt))
        return total

    def _density_at(self, state: Packed, interval: Interval, fraction: Any) -> Spread:
        assert self._density is not None
        return self._density(
            self.layout.unpack(state), interval.within(fraction, self.interpolated)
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
