"""What an estimate was made from, so that a later question need not be told again.

It is kept beside the estimate and not in it: estimates of different models then stay pytrees of
one structure, which can be stacked, compared and pickled.
"""

import weakref
from typing import Any, NamedTuple

from jaxrecon.estimation._estimate import Estimate
from jaxrecon.model import Data, Model


class Origin(NamedTuple):
    model: Model
    data: Data
    options: dict[str, Any]  # the estimator's keywords, less `throw`


_ORIGINS: dict[int, Origin] = {}


def remember(estimate: Estimate, origin: Origin) -> None:
    if not estimate.status.traced:
        _ORIGINS[id(estimate)] = origin
        weakref.finalize(estimate, _ORIGINS.pop, id(estimate), None)


def origin_of(estimate: Estimate) -> Origin | None:
    """None for an estimate that was made under, or has been through, a JAX transformation."""
    return _ORIGINS.get(id(estimate))
