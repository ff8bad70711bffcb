"""Planets, frames, atmospheres, aerodynamics and orbits, in SI units and radians.

Import from the modules, as in `from jaxrecon.physics.planets import MARS`. `earth` and `timescales`
work on whole NumPy arrays. The rest are pure JAX functions of one point, for `jax.vmap` to map.
"""
