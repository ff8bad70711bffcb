"""Standard errors from the curvature of the loss, and what the data leave undetermined."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxrecon.studies._text import listing

# A value takes part in a direction if this share of its unit vector lies along it.
_INVOLVED = 0.02
_CORRELATED = 0.995


class Elements(NamedTuple):
    """The tuned numbers, one by one."""

    names: list[str]
    values: np.ndarray
    roles: list[str]
    jacobian: np.ndarray  # of the values with respect to the search's coordinates


class Uncertainty(NamedTuple):
    std: np.ndarray
    correlation: np.ndarray
    inseparable: list[str]
    shortfall: float  # how much further a Newton step would lower the loss


def curvature(
    gradient: Callable[[np.ndarray], np.ndarray], point: np.ndarray, rough: bool
) -> np.ndarray:
    """The Hessian, by central differences of the exact gradient.

    This reuses the compiled gradient, where second derivatives would compile for longer than the
    whole search takes. The coordinates have no units, so one step suits them all.

    A `rough` gradient has jumps, and a search tends to stop on one. So it is measured a little to
    one side, across steps too short to meet another.
    """
    size = np.finfo(point.dtype).eps ** 0.25
    if rough:
        point, size = point + size, size**2
    steps = size * np.eye(len(point), dtype=point.dtype)
    rows = [gradient(point + step) - gradient(point - step) for step in steps]
    return np.array(rows, float) / (2 * size)


def uncertainty(hessian: np.ndarray, gradient: np.ndarray, elements: Elements) -> Uncertainty:
    """Invert the observed information wherever it can be told from zero."""
    # On a plateau at a bound, the curvature is of the same order as the slope that remains.
    level = np.abs(np.diag(hessian)) <= 4 * np.abs(gradient)
    scale = np.where(level, 1.0, np.sqrt(np.abs(np.diag(hessian))))
    scaled = np.where(level | level[:, None], 0.0, hessian / np.outer(scale, scale))
    strengths, directions = np.linalg.eigh((scaled + scaled.T) / 2)

    # The two halves of the Hessian were measured apart, so their difference shows its error;
    # and along a curved ridge the remaining slope alone gives some curvature.
    noise = 30 * np.sqrt(np.finfo(gradient.dtype).eps) + 3 * np.abs(scaled - scaled.T).max()
    gradient = np.where(level, 0.0, gradient)
    floor = noise + 4 * (np.abs(gradient) / scale**2) @ directions**2
    firm = strengths > floor

    sensitivity = elements.jacobian / scale
    factor = sensitivity @ directions[:, firm] / np.sqrt(strengths[firm])
    loose = _unit_rows(sensitivity) @ directions[:, ~firm]
    undetermined = np.linalg.norm(loose, axis=1) > _INVOLVED
    unit = _unit_rows(factor)
    correlation = np.where(undetermined | undetermined[:, None], np.nan, unit @ unit.T)

    sentences = [
        _describe(group, sensitivity, directions[:, ~firm], factor, elements)
        for group in _groups(loose, undetermined)
    ]
    for i, j in zip(*np.nonzero(np.triu(np.abs(correlation) > _CORRELATED, 1)), strict=True):
        if "matrix" not in (elements.roles[i], elements.roles[j]):
            sentences.append(
                f"The data barely separate {elements.names[i]} and {elements.names[j]}: "
                f"their errors have correlation {correlation[i, j]:.4f}."
            )
    slopes = (gradient / scale) @ directions[:, firm]
    saddle = np.any(strengths < -floor)
    return Uncertainty(
        std=np.where(undetermined, np.inf, np.linalg.norm(factor, axis=1)),
        correlation=correlation,
        inseparable=sentences,
        shortfall=np.inf if saddle else 0.5 * np.sum(slopes**2 / strengths[firm]),
    )


def _unit_rows(matrix: np.ndarray) -> np.ndarray:
    length = np.linalg.norm(matrix, axis=1, keepdims=True)
    return matrix / np.where(length > 0, length, 1.0)


def _groups(loose: np.ndarray, undetermined: np.ndarray) -> list[np.ndarray]:
    """The sets of values that can trade against one another."""
    from scipy.sparse.csgraph import connected_components

    members = np.flatnonzero(undetermined)
    rows = _unit_rows(loose[members])
    count, labels = connected_components(np.abs(rows @ rows.T) > _INVOLVED)
    return [members[labels == label] for label in range(count)]


def _describe(
    group: np.ndarray,
    sensitivity: np.ndarray,
    flat: np.ndarray,
    factor: np.ndarray,
    elements: Elements,
) -> str:
    names = [elements.names[i] for i in group]
    values = elements.values[group]
    if len(group) == 1:
        return (
            f"The data do not determine {names[0]}: the loss is level around {values[0]:.3g}, "
            "so its best value is at a bound or it has no effect."
        )
    sentence = f"The data cannot separate {listing(names)}"
    roles = np.array(elements.roles)[group]
    lengths = np.linalg.norm(sensitivity[group], axis=1)
    combinations, extents, _ = np.linalg.svd(_unit_rows(sensitivity[group]) @ flat)
    if "matrix" in roles or np.sum(extents > _INVOLVED) != len(group) - 1:
        return f"{sentence}."

    # Independent noises add as variances, so a standard deviation is reported squared.
    squared = roles == "std"
    slopes = combinations[:, -1] / lengths
    weights = slopes / np.where(squared, 2 * values, 1.0)
    slopes, weights = slopes / weights[0], weights / weights[0]
    known = weights @ np.where(squared, values**2, values)
    figure = f"{known:.4g} +/- {np.linalg.norm(slopes @ factor[group]):.3g}"
    if np.allclose(weights, 1, atol=0.01) and len(set(squared)) == 1:
        total = "the sum of their squares" if squared[0] else "their sum"
        return f"{sentence}: near this fit only {total}, {figure}, can be known."
    terms = " ".join(
        f"{weight:+.3g} {name}{'^2' if square else ''}"
        for weight, name, square in zip(weights, names, squared, strict=True)
    )
    return f"{sentence}: near this fit only {terms.removeprefix('+1 ')} = {figure} can be known."
