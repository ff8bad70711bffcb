"""Ranges, sharing and priors, on losses whose minima are known in closed form."""

import math
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrecon as rc

pytestmark = pytest.mark.usefixtures("unoptimised")


class Valve(eqx.Module):
    setting_ranges: ClassVar = {"opening": (0.0, 1.0)}
    opening: object


class HeatedValve(Valve):
    setting_ranges: ClassVar = {"power": (0.0, math.inf)}
    power: object


class OwnGate(rc.Gate):
    pass


def test_a_subclass_keeps_its_parents_ranges_and_adds_its_own():
    def loss(tree):
        valve, gate, whole = tree
        upward = valve.opening + gate.probability + whole.opening
        return (upward - 9) ** 2 + (valve.power["a"] + 1) ** 2

    valve = HeatedValve(rc.Free(0.5), {"a": rc.Free(2.0)})
    fit = rc.minimize(loss, [valve, OwnGate(rc.Free(0.99)), rc.Free(Valve(jnp.array(0.5)))])
    expected = {"0.opening": 1, "0.power.a": 0, "1.probability": 1, "2.opening": 1}
    assert fit.values == pytest.approx(expected, abs=1e-3)


def test_a_named_mark_keeps_the_range_of_every_place_and_an_unnamed_one_is_not_shared():
    shared, unnamed = rc.Free(0.5, name="shared", upper=0.8), rc.Free(0.5)
    tree = {"a": shared, "b": rc.Noise(std=shared), "c": unnamed, "d": unnamed}
    loss = lambda t: (t["a"] + t["b"].std + 1) ** 2 + (t["c"] - 2) ** 2 + (t["d"] - 3) ** 2  # noqa: E731
    assert rc.minimize(loss, tree).values == pytest.approx({"shared": 0, "c": 2, "d": 3}, abs=1e-3)


def test_priors_weigh_against_the_loss_once_and_stay_where_they_were_put():
    def loss(tree):
        gain = (jnp.log(tree["gain"][0] / 8) / np.log(2)) ** 2
        return (gain + (tree["delay"] - 1) ** 2 / 0.04 + (tree["own"] - 3) ** 2) / 2

    gain = rc.Free(2.0, name="gain", prior=rc.Within(factor=2))
    tree = {
        "gain": [gain, gain],
        "delay": rc.Free(0.7, prior=rc.Within(std=0.1, of=0.0)),
        "own": rc.Free(1.0, prior=lambda value: -2 * value),
    }
    for _ in range(2):
        fit = rc.minimize(loss, tree, standard_errors=True)
        assert fit.values == pytest.approx({"gain": 4, "delay": 0.2, "own": 1}, rel=1e-3)
        assert fit.std["delay"] == pytest.approx(125**-0.5, rel=1e-3)
        tree = jax.jit(lambda same: same)(fit.model)


@pytest.mark.parametrize(
    ("tree", "message"),
    [
        (lambda: rc.Within(factor=0.5), "above 1"),
        (lambda: rc.Within(std=0.0), "above 0"),
        (lambda: rc.Within(factor=2, std=1), "exactly one"),
        (lambda: rc.Free(1.0, prior=2.0), r"Within\(factor"),
        (lambda: rc.Free(-1.0, prior=rc.Within(factor=2)), "strictly between"),
        (lambda: rc.Free([1.0, 2.0], prior=rc.Within(std=[1, 2, 3])), "prior's std has"),
        (lambda: rc.Noise(cov=rc.Free(np.eye(2), prior=rc.Within(std=1))), "no bounds or prior"),
        (lambda: [rc.Free(1.0, name="a", prior=rc.Within(std=s)) for s in (1, 2)], "priors differ"),
        (lambda: [rc.Free(np.ones(n), name="a") for n in (1, 2)], "shapes differ"),
    ],
)
def test_mistakes_are_named(tree, message):
    with pytest.raises((TypeError, ValueError), match=message):
        rc.minimize(jnp.sqrt, tree())
