"""The changes to a linearised model that make its record most likely, by Fisher scoring."""

from typing import NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Float

from jaxrecon.studies._linear_record import LinearRecord
from jaxrecon.studies._trial_pass import Changes, Outcome, try_changes

# A noise level that the record says nothing of stays put under this wide prior on its log variance.
_LOG_VARIANCE_STD = 6.0
_SETTLED = 0.03  # in log-likelihood
_MOST_STEPS, _MOST_HALVINGS = 40, 5


class Variant(NamedTuple):
    """A linearised model with changes: `knobs @ values`, where each column moves one kind."""

    record: LinearRecord
    prior: Float[np.ndarray, "n n"]
    knobs: Float[np.ndarray, "changes k"]
    values: Float[np.ndarray, " k"]
    times: Float[np.ndarray, " m"]
    outcome: Outcome

    @classmethod
    def of(cls, record: LinearRecord, prior: np.ndarray, knobs: np.ndarray) -> Self:
        times, values = np.ones(record.used.shape[1]), np.zeros(knobs.shape[1])
        return cls(jax.device_put(record), prior, knobs, values, times, None).run()  # type: ignore[arg-type]

    @property
    def places(self) -> Changes:
        return Changes.places(len(self.prior), len(self.times))

    @property
    def changes(self) -> Changes:
        packed = self.knobs @ self.values
        return Changes(*(packed[place] for place in self.places))

    @property
    def log_posterior(self) -> float:
        logs = self.values[self._moving("process", "noise")] / _LOG_VARIANCE_STD
        total = self.outcome.log_likelihood.sum() - logs @ logs / 2
        return float(total) if np.isfinite(total + self.outcome.curvature.sum()) else -np.inf

    def run(self, **fields: object) -> Self:
        """The variant with these fields replaced, and its outcome brought up to date."""
        new = self._replace(**fields)  # type: ignore[arg-type]
        packed, times = (a.astype(new.prior.dtype) for a in (new.knobs @ new.values, new.times))
        outcome = try_changes(
            new.record, new.prior, np.where(np.isfinite(packed), packed, 0), times
        )
        return new._replace(outcome=jax.tree.map(lambda one: np.asarray(one, float), outcome))

    def freeing(self, knobs: Float[np.ndarray, "changes more"]) -> Self:
        """The same model, with further knobs at zero."""
        values = np.pad(self.values, (0, knobs.shape[1]))
        return self._replace(knobs=np.hstack([self.knobs, knobs]), values=values)

    def promise(self) -> float:
        """The gain in log-likelihood that one step foresees: half the score test's statistic."""
        return self._step()[1]

    def fitted(self) -> Self:
        best = self
        for _ in range(_MOST_STEPS):
            step, promise = best._step()
            if promise < _SETTLED:
                break
            for halvings in range(_MOST_HALVINGS):
                part, logs = step / 2**halvings, best._moving("process", "noise")
                part[logs] = np.log1p(part[logs])
                tried = best.run(values=best.values + part)
                if tried.log_posterior > best.log_posterior:
                    break
            else:
                break
            best = tried
        return best

    def _moving(self, *kinds: str) -> np.ndarray:
        return self.knobs[np.concatenate([getattr(self.places, kind) for kind in kinds])].any(
            axis=0
        )

    def _step(self) -> tuple[np.ndarray, float]:
        """The best step within the bounds, in relative terms for a noise level, and its promise."""
        from scipy.optimize import lsq_linear

        if self.log_posterior == -np.inf:
            return np.zeros_like(self.values), 0.0
        logs, slow = self._moving("process", "noise"), self._moving("slow")
        seen, expected = self.outcome.seen @ self.knobs, self.outcome.expected @ self.knobs
        slope = seen - expected - logs * self.values / _LOG_VARIANCE_STD**2
        # The average information grows with the misfit, and Fisher's does not.
        positive = (seen > 0) & (expected > 0)
        ratio = np.divide(expected, seen, out=np.ones_like(seen), where=positive)
        knobs = self.knobs * np.sqrt(ratio)
        curvature = knobs.T @ self.outcome.curvature @ knobs + np.diag(logs / _LOG_VARIANCE_STD**2)

        step, live = np.zeros_like(slope), np.diag(curvature) > 0
        unit = np.diag(curvature)[live] ** -0.5
        sizes, axes = np.linalg.eigh(curvature[np.ix_(live, live)] * unit * unit[:, None])
        roots = np.sqrt(np.maximum(sizes, 0) + np.finfo(self.prior.dtype).eps ** 0.5)
        target = axes.T @ (slope[live] * unit) / roots
        low = np.where(logs, -0.97, np.where(slow, -self.values * (1 - 1e-9), -np.inf))[live]
        high = np.where(logs, 1e3, np.inf)[live]
        found = lsq_linear(roots[:, None] * axes.T, target, (low / unit, high / unit), "bvls")
        step[live] = np.clip(found.x * unit, low, high)
        return step, float(target @ target / 2 - found.cost)
