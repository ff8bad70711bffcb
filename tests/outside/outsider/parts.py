"""An outlier rule, and a state on SE(2)."""

import jax.numpy as jnp

import jaxrecon as rc


class Cauchy(rc.Outliers):
    def weight(self, residual):
        return 1 / (1 + residual**2)

    def log_density(self, residual):
        return -jnp.log(jnp.pi * (1 + residual**2))


def _rotation(angle):
    return jnp.array([[jnp.cos(angle), -jnp.sin(angle)], [jnp.sin(angle), jnp.cos(angle)]])


def _chord(angle):
    """From the length of an arc that turns by this angle to the straight line across it."""
    return jnp.sinc(angle / (2 * jnp.pi)) * _rotation(angle / 2)


class Pose(rc.Manifold):
    """A planar pose as a 3 by 3 matrix. Its error is a twist in body axes: ahead, left, turn."""

    def error_shape(self, shape):
        return (3,)

    @staticmethod
    def plus(point, step):
        top = jnp.column_stack([_rotation(step[2]), _chord(step[2]) @ step[:2]])
        return point @ jnp.vstack([top, jnp.array([0.0, 0.0, 1.0])])

    @staticmethod
    def minus(point, origin):
        back = origin[:2, :2].T
        turned, moved = back @ point[:2, :2], back @ (point[:2, 2] - origin[:2, 2])
        angle = jnp.arctan2(turned[1, 0], turned[0, 0])
        return jnp.append(_rotation(-angle / 2) @ moved / jnp.sinc(angle / (2 * jnp.pi)), angle)
