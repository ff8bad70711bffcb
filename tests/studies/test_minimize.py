import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxrecon as rc

pytestmark = pytest.mark.usefixtures("unoptimised")


def rosenbrock(tree):
    x, y = tree["point"]
    return tree["unit"] * (100 * (y - x**2) ** 2 + (1 - x) ** 2)


@pytest.mark.parametrize("unit", [1e-24, 1.0, 1e14])
def test_the_scale_of_a_loss_does_not_matter(unit):
    fit = rc.minimize(rosenbrock, {"point": rc.Free([-1.2, 1.0]), "unit": jnp.array(unit)})
    assert fit.converged
    np.testing.assert_allclose(fit.values["point"], 1, rtol=1e-5)


def test_bounds_hold_element_by_element():
    start = rc.Free(np.ones(4), lower=[0, -np.inf, 0, -np.inf], upper=[2, 2, np.inf, np.inf])
    fit = rc.minimize(lambda v: jnp.sum((v - jnp.array([5, 5, -5, -5])) ** 2), start)
    np.testing.assert_allclose(fit.model.value, [2, 2, 0, -5], atol=1e-3)
    assert fit.converged and np.all(fit.model.value[:2] < 2) and fit.model.value[2] > 0


def test_marks_with_one_name_share_a_value():
    tree = [rc.Free(1.0, name="shared"), rc.Free(1.0, name="shared")]
    fit = rc.minimize(lambda v: (v[0] - 2) ** 2 + (v[1] - 6) ** 2, tree)
    assert fit.values == {"shared": pytest.approx(4)}


def test_it_steps_back_from_a_loss_that_is_not_finite():
    fit = rc.minimize(lambda v: v - 1e-3 * jnp.log(v), rc.Free(1.0), standard_errors=True)
    assert fit.converged and np.isnan(fit.history).any()
    assert fit.values["value"] == pytest.approx(1e-3, rel=0.02)


def test_it_leaves_a_plateau():
    """The second noise starts so small that its gradient is 1e-11."""
    loss = lambda v: (v[0] - 3) ** 2 + (v[1] ** 2 - 1) ** 2  # noqa: E731
    fit = rc.minimize(loss, rc.Free([1.0, 1e-6], lower=0.0), standard_errors=True)
    np.testing.assert_allclose(fit.values["value"], [3, 1], rtol=1e-3)


def test_it_crosses_a_jump_that_blocks_the_gradient():
    def loss(value):
        return (jnp.log(value) - 5) ** 2 / 2 + 10 * (value > 1.5)

    fit = rc.minimize(loss, rc.Free(1.0, lower=0.0), standard_errors=True)
    assert fit.converged and np.log(fit.values["value"]) == pytest.approx(5, abs=1e-3)


def test_a_product_that_cannot_be_separated_leaves_other_errors_alone():
    tree = {name: rc.Free(1.0, lower=0.0) for name in "abc"}
    loss = lambda v: 50 * (v["a"] * v["b"] - 4) ** 2 + 2 * (v["c"] - 3) ** 2  # noqa: E731
    fit = rc.minimize(loss, tree, standard_errors=True)
    assert fit.std == {"a": np.inf, "b": np.inf, "c": pytest.approx(0.5, rel=1e-3)}
    assert len(fit.inseparable) == 1 and "cannot separate a, b" in fit.inseparable[0]


@pytest.mark.parametrize(("rate", "status"), [(1e-30, "stalled"), (1e3, "failed")])
def test_an_optimiser_that_fails_does_not_claim_to_converge(rate, status):
    tree = {"point": rc.Free([-1.2, 1.0]), "unit": jnp.array(1.0)}
    fit = rc.minimize(rosenbrock, tree, optimizer=optax.sgd(rate))
    assert fit.status == status and np.isfinite(fit.loss)


@pytest.mark.parametrize(
    ("tree", "message"),
    [
        (lambda: {"a": 1.0}, "nothing to tune"),
        (lambda: rc.Noise(std=rc.Free(0.0)), "strictly between its bounds"),
        (lambda: rc.Noise(cov=rc.Free([[1.0, 2.0], [2.0, 1.0]])), "positive definite"),
        (lambda: rc.Free([1.0, 2.0], lower=[0.0, 0.0, 0.0]), r"its lower has \(3,\)"),
        (lambda: [rc.Free(1.0, name="a"), rc.Free(2.0, name="a")], "Two Free values"),
        (lambda: rc.Free(rc.Free(1.0)), "another Free"),
        (lambda: rc.Free(0.0), "gradient of the loss is not finite"),
    ],
)
def test_mistakes_are_named(tree, message):
    with pytest.raises(ValueError, match=message):
        rc.minimize(jnp.sqrt, tree())
