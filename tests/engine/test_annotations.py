"""The shapes in the engine's annotations, checked while it traces. Nothing is compiled."""

import subprocess
import sys
from pathlib import Path
from typing import Self

from beartype import beartype


def checked(function):
    """The hook decorates methods one by one, and beartype knows `Self` only for a whole class."""
    returns = getattr(function, "__annotations__", {}).get("return")
    return function if returns is Self else beartype(function)


def trace_every_part():
    import jax
    import jax.numpy as jnp
    import numpy as np
    from jaxtyping import TypeCheckError

    import jaxrecon as rc
    from jaxrecon.kernels import matvec

    def level(x, at):
        return x["level"] * at.inputs

    # No two of the sizes are equal: 7 rows, 5 states in 6 numbers, 2 channels.
    model = rc.Model(
        rc.Gaussian({"level": np.ones(2), "q": rc.Quaternion([0, 0, 0, 1.0])}, std=1.0),
        rc.Discrete(lambda x, at: x, noise=rc.Noise(std={"level": 0.1})),
        {"y": rc.Sensor(level, noise=rc.Noise(cov=np.eye(2)), angles=True)},
    )
    data = rc.Data(np.arange(7), {"y": np.ones((7, 2))}, np.ones(7))
    adapt = [rc.AdaptSensorNoise("y"), rc.AdaptProcessNoise({"level": np.ones((2, 1))})]
    parts = {"method": rc.Unscented(iterations=2), "adapt": adapt, "outliers": rc.Gate()}
    jax.eval_shape(lambda: rc.smooth(model, data, passes=2, **parts))
    jax.eval_shape(lambda: rc.filter(model.replace(consider=["q"]), data))
    try:
        matvec(jnp.ones((2, 3)), jnp.ones(1))
    except TypeCheckError:
        return
    raise AssertionError("the annotations are not being checked")


def test_the_annotated_shapes_are_true():
    root = Path(__file__).parents[2]
    command = [sys.executable, "-m", "tests.engine.test_annotations"]
    done = subprocess.run(command, cwd=root, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr[-3000:]


if __name__ == "__main__":
    from jax import config
    from jaxtyping import install_import_hook

    config.update("jax_enable_x64", True)
    packages = ["jaxrecon.kernels", "jaxrecon.estimation"]
    with install_import_hook(packages, "__main__.checked"):
        trace_every_part()
