"""What a fit can still work out from the data that it was tuned on.

It is kept beside the fit and not in it, so that a fit stays a small pytree of plain results.
"""

import weakref
from collections.abc import Callable
from dataclasses import dataclass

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
class Evidence:
    explore: Callable[[int, int], Posterior] | None = None  # of the evaluations and the draws
    lacking: str = TRANSFORMED  # why there is no `explore`
    check: Callable[[], str] | None = None  # the verdict on the tuned model, if it is a bad one
    posterior: Posterior | None = None
    verdict: str | None = None


_EVIDENCE: dict[int, Evidence] = {}


def keep(fit: object, evidence: Evidence) -> None:
    _EVIDENCE[id(fit)] = evidence
    weakref.finalize(fit, _EVIDENCE.pop, id(fit), None)


def evidence_of(fit: object) -> Evidence:
    return _EVIDENCE.get(id(fit)) or Evidence()
