"""When two traced programs are the same: the same operations on the same constants."""

import hashlib
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal


class Fingerprint:
    """`key` is equal for equal programs, but for the derivative rules that `rules` names.

    JAX traces those only when it needs them, so a program does not show them.
    """

    def __init__(self, program: Jaxpr, constants: list[Any]) -> None:
        self.rules: set[str] = set()
        self._seen: dict[int, int] = {}
        self.key = self._program(program), tuple(map(self._part, constants))

    def _program(self, program: Jaxpr) -> Hashable:
        if id(program) in self._seen:
            return self._seen[id(program)]
        self._seen[id(program)] = len(self._seen)
        numbers: dict[Any, int] = {}

        def variables(atoms: Any) -> Hashable:
            return tuple(
                (_numbers(atom.val), atom.aval)
                if isinstance(atom, Literal)
                else (numbers.setdefault(atom, len(numbers)), atom.aval)
                for atom in atoms
            )

        arguments, steps = variables([*program.constvars, *program.invars]), []
        for step in program.eqns:
            params = step.params
            if step.primitive.name.startswith(("custom_jvp", "custom_vjp")):
                self.rules.add(step.primitive.name[:10])
                params = {k: v for k, v in params.items() if isinstance(v, Jaxpr | ClosedJaxpr)}
            settings = tuple((name, self._part(value)) for name, value in sorted(params.items()))
            steps.append((step.primitive, settings, variables([*step.invars, *step.outvars])))
        return arguments, tuple(steps), variables(program.outvars)

    def _part(self, part: Any) -> Hashable:
        if isinstance(part, ClosedJaxpr) and not (isinstance(part, Jaxpr) and not part.consts):
            return self._program(part.jaxpr), tuple(map(self._part, part.consts))
        if isinstance(part, Jaxpr):
            return self._program(part)
        if isinstance(part, tuple | list):
            return tuple(map(self._part, part))
        if isinstance(part, jax.core.Tracer):
            return None
        if hasattr(part, "__array__") and not isinstance(part, type):
            return _numbers(part)
        try:
            hash(part)
        except TypeError:
            return id(part)  # whoever keeps the key keeps the program, and so this object
        return part


def _numbers(values: Any) -> Hashable:
    if isinstance(values, jax.Array) and jax.dtypes.issubdtype(values.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            values = jax.random.key_data(values)
    array = np.asarray(values)
    content = array.tobytes()
    return array.dtype, array.shape, content if array.size < 8 else hashlib.sha256(content).digest()
