"""Explicit Runge-Kutta solvers: a tableau, and a way to divide one step of the record."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrecon.kernels import matmul, matvec

_LARGEST_UNROLLED_STATE = 8  # a larger model compiles much sooner with its stages in a loop


class Tableau(NamedTuple):
    coupling: tuple[tuple[float, ...], ...]  # each stage's weights on the earlier ones
    weights: tuple[float, ...]
    noise_nodes: int  # Gauss nodes that integrate the process noise to at least the same order
    rolled: bool = False  # whether the stages go in a loop even for a small state

    def step(
        self,
        change: Callable[[Array, Any, Array | None], Array],
        start: Float[Array, " n"],
        forcing: Callable[[float], Array] | None,
    ) -> Float[Array, " n"]:
        """One step, where `change(stage, node, forcing(node))` is the slope times its length."""
        nodes = [sum(row) for row in self.coupling]
        if (start.size <= _LARGEST_UNROLLED_STATE and not self.rolled) or len(nodes) == 1:
            changes: list[Array] = []

            def combine(weights: tuple[float, ...]) -> Array:
                terms = [weight * k for weight, k in zip(weights, changes, strict=True) if weight]
                return start + sum(terms[1:], terms[0]) if terms else start

            for row, node in zip(self.coupling, nodes, strict=True):
                changes.append(change(combine(row), node, forcing(node) if forcing else None))
            return combine(self.weights)

        def stage(earlier: Array, row: tuple) -> tuple[Array, None]:
            place, weights, node, push = row
            latest = change(start + matvec(earlier.T, weights), node, push)
            return jnp.where(place[:, None], latest, earlier), None

        count, dtype = len(nodes), start.dtype
        square = np.array([np.pad(row, (0, count - len(row))) for row in self.coupling], dtype)
        pushes = jnp.stack([forcing(node) for node in nodes]) if forcing else None
        rows = np.eye(count, dtype=bool), square, np.array(nodes, dtype), pushes
        stacked, _ = jax.lax.scan(stage, jnp.zeros((count, start.size), dtype), rows)
        return start + matvec(stacked.T, jnp.array(self.weights, dtype))


class Limits(NamedTuple):
    """When a fixed step counts as too long. `_long_steps` defines the measures."""

    stiffness: float
    sigmas: float  # the mean's error counts beyond both so many sigmas...
    share: float  # ...and this share of the step's change
    share_if_exact: float  # for an entry that has no sigma: of its change and its size


class Euler(eqx.Module):
    """Euler's first-order method."""

    tableau: ClassVar[Tableau] = Tableau(((),), (1.0,), noise_nodes=1)
    # Whoever asks for it expects its errors, so only gross ones count, as 20% of a decay.
    limits: ClassVar[Limits] = Limits(stiffness=0.55, sigmas=1.0, share=0.3, share_if_exact=0.7)


class RK4(eqx.Module):
    """The classical fourth-order Runge-Kutta method."""

    tableau: ClassVar[Tableau] = Tableau(
        ((), (1 / 2,), (0, 1 / 2), (0, 0, 1)), (1 / 6, 1 / 3, 1 / 3, 1 / 6), noise_nodes=2
    )
    # At this stiffness a decay, or a swing, is off by one per cent of its start.
    limits: ClassVar[Limits] = Limits(stiffness=1.1, sigmas=0.1, share=1e-4, share_if_exact=0.05)


class AdaptiveRK(eqx.Module):
    """Dormand and Prince's (1980) fifth-order method, with substeps chosen to meet `tolerance`.

    The tolerance is relative, and holds for the state and for its errors alike, so a state at rest
    still gets an accurate covariance. A step that needs more than `max_substeps` is a failure.
    """

    tolerance: float = eqx.field(static=True, default=1e-8, kw_only=True)
    max_substeps: int = eqx.field(static=True, default=256, kw_only=True)

    tableau: ClassVar[Tableau] = Tableau(
        (
            (),
            (1 / 5,),
            (3 / 40, 9 / 40),
            (44 / 45, -56 / 15, 32 / 9),
            (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
            (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
        ),
        (35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
        noise_nodes=3,
    )

    def __check_init__(self) -> None:
        if not (0 < self.tolerance < 1 and self.max_substeps >= 1):
            raise ValueError("AdaptiveRK needs 0 < tolerance < 1 and max_substeps >= 1")

    def mesh(
        self,
        slope: Callable[[Array, Array], Array],
        start: Float[Array, " n"],
        std: Float[Array, " n"],
        substeps: int,
    ) -> Float[Array, " points"]:
        """Fractions of the step, padded with ones. `slope(state, fraction)` is per whole step.

        All are NaN if the tolerance cannot be met.
        """
        import diffrax  # slow to import, and needed only here

        def variational(fraction: Any, joint: Array, _: None) -> Array:
            value, linear = jax.linearize(lambda state: slope(state, fraction), joint[0])
            return jnp.vstack([value, jax.vmap(linear)(joint[1:])])

        # In place of an absolute tolerance: the error that each entry has, or soon inherits.
        zero = jnp.zeros((), start.dtype)
        coupling = jnp.abs(jax.jacfwd(slope)(start, zero))
        inherited = matvec(coupling + matmul(coupling, coupling), std)
        limits = jnp.finfo(start.dtype)
        scale = jnp.where(std > 0, std, inherited) + limits.tiny**0.5
        tolerance = max(self.tolerance, 10 * float(limits.eps))
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(variational),
            diffrax.Dopri5(),
            t0=zero,
            t1=zero + 1,
            dt0=1 / substeps,
            y0=jnp.vstack([start, jnp.diag(std)]),
            stepsize_controller=diffrax.PIDController(
                rtol=tolerance, atol=tolerance * scale, dtmax=1 / substeps
            ),
            saveat=diffrax.SaveAt(t0=True, steps=True, fn=lambda *_: None),
            max_steps=self.max_substeps,
            throw=False,
        )
        met = solution.result == diffrax.RESULTS.successful
        return jnp.where(met, jnp.minimum(solution.ts, 1), jnp.nan).astype(start.dtype)


Solver = Euler | RK4 | AdaptiveRK
