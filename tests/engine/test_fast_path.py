"""Guards on the compiled program, which need no clock."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxrecon as rc
from jaxrecon.kernels import as_one_kernel, inline_products


def model(noise, size):
    """Written as users write, with `@` and `.at`."""
    mixing = np.random.default_rng(0).normal(size=(size, size)) / size

    def step(x, at):
        return (x + at.dt * mixing @ jnp.sin(x)).at[0].set(x[1])

    return rc.Model(
        rc.Gaussian(np.ones(size), std=0.1),
        rc.Discrete(step, noise=rc.Noise(std=noise)),
        {"y": rc.Sensor(lambda x, at: mixing[:4] @ x**2, noise=rc.Noise(std=0.1))},
    )


DATA = rc.Data(np.linspace(0, 1, 5000), {"y": np.ones((5000, 4))})
WORK = {
    "filter": lambda noise: rc.filter(model(noise, 15), DATA),
    "smoother": lambda noise: rc.smooth(model(noise, 6), DATA),
    "gradient": jax.grad(lambda noise: rc.filter(model(noise, 6), DATA).log_likelihood),
}


@pytest.mark.parametrize("work", WORK)
def test_every_loop_of_a_small_model_is_one_kernel(work):
    program = jax.jit(WORK[work]).lower(0.01).compile().as_text()
    entry = program[program.index("\nENTRY ") :]
    assert "xla_cpu_small_call" in entry
    assert " while(" not in entry


ENTRY = np.outer(np.eye(9)[2], np.eye(9)[3])
AWKWARD = {
    "product": lambda xp, a: a @ a,
    "long sum": lambda xp, a: xp.tile(a, (8, 8)).sum(),
    "sort": lambda xp, a: xp.sort(a),
    "solve": lambda xp, a: xp.linalg.inv(a),
    "one entry": lambda xp, a: a.at[2, 3].add(a[0, 0]) if xp is jnp else a + ENTRY * a[0, 0],
    "unused argument": lambda xp, a: 0 * a.astype(int),
}


@pytest.mark.parametrize("name", AWKWARD)
def test_asking_for_one_kernel_is_always_safe(name):
    work = AWKWARD[name]
    matrices = np.random.default_rng(0).normal(size=(3, 9, 9))
    found = jax.jit(jax.vmap(lambda a: as_one_kernel(lambda: work(jnp, a))))(matrices)
    assert_allclose(found, [work(np, a) for a in matrices], rtol=1e-10)


@pytest.mark.parametrize(
    "pattern", ["i,i->", "ij,kj->ik", "bij,jbk->bik", "ijk,kjl->il", "i,j->ij"]
)
def test_rewritten_products_equal_numpy(pattern):
    rng, sizes = np.random.default_rng(0), dict(zip("bijkl", range(2, 7), strict=True))
    left, right = (rng.normal(size=[sizes[c] for c in s]) for s in pattern.split("-")[0].split(","))

    @jax.jit
    def rewritten(left, right):
        def product():
            return jnp.einsum(pattern, left, right)

        return inline_products(lambda: jax.lax.cond(left.sum() < 99, product, product))[0]()

    assert "dot_general" not in rewritten.lower(left, right).as_text()
    assert_allclose(rewritten(left, right), np.einsum(pattern, left, right))
