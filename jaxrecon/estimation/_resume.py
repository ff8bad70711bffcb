"""Going on from one row of an earlier result."""

import numpy as np
from jaxtyping import Array, Float

from jaxrecon.kernels import Covariance
from jaxrecon.model._bounded import Bounded
from jaxrecon.model._layout import Layout
from jaxrecon.model._motion import Packed, value_and_jacobian


def centred(
    layout: Layout, anchor: Packed, offset: Float[Array, " n"], covariance: Covariance
) -> tuple[Packed, Covariance]:
    """The same Gaussian, anchored at its mean. That may lie outside a leaf's bounds."""
    bounded = [leaf for leaf in layout.leaves if isinstance(leaf.kind, Bounded)]
    rows = np.array([row for leaf in bounded for row in leaf.tangent], int)
    places = np.array([place for leaf in bounded for place in leaf.packed], int)
    mean = layout.plus(anchor, offset)
    if layout.curved:
        _, turn = value_and_jacobian(lambda step: layout.plus(anchor, step), layout.minus, offset)
        covariance = covariance.transform(turn.at[rows, rows].set(1))
    return mean.at[places].set(anchor[places] + offset[rows]), covariance
