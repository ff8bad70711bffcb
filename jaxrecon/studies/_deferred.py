"""What a fit can still work out from the data that it was tuned on.

It is kept beside the fit and not in it, so that a fit stays a small pytree of plain results.
"""

import weakref
from collections.abc import Callable
from dataclasses import dataclass, field

from jaxrecon.model._arrays import float64_is_on
from jaxrecon.studies._posterior import Posterior

TRANSFORMED = (
    "it was made under jit or vmap, or has been copied, pickled or passed through one. To take "
    "the posterior along, use fit.with_posterior() before that"
)
NO_LIKELIHOOD = (
    "its loss is not known to be a negative log-likelihood. Tune without truth= and objective=, "
    "or say that it is one with standard_errors=True"
)
NOT_SAVED = (
    "its file holds only the values and their standard errors. Tune again from fit.model, which "
    "starts at the answer, and save that fit"
)


@dataclass
class Deferred:
    explore: Callable[[int, int], Posterior] | None = None  # of the evaluations and the draws
    lacking: str = TRANSFORMED  # why there is no `explore`
    check: Callable[[], str] | None = None  # the verdict on the tuned model, if it is a bad one
    posterior: Posterior | None = None
    verdict: str | None = None
    # A case file turns float64 on only while it runs, and its fit is used afterwards.
    float64: bool = field(default_factory=float64_is_on)


_DEFERRED: dict[int, Deferred] = {}


def keep(fit: object, deferred: Deferred) -> None:
    _DEFERRED[id(fit)] = deferred
    weakref.finalize(fit, _DEFERRED.pop, id(fit), None)


def deferred_of(fit: object) -> Deferred:
    return _DEFERRED.get(id(fit)) or Deferred()
