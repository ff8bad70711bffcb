"""Hints on what XLA's CPU back end should compile together. They change speed, never values.

A loop that becomes one kernel runs several times as fast as one dispatched operation by operation.
JAX 0.12 does that for every loop that calls no library. JAX 0.10 does it only for a call that bears
an unofficial tag, and aborts the process if the call needs a library after all. So the tag is
attached last of all, after any `vmap` or `grad`, and only to code known to be safe.
"""

import math
import os
import re
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import func, stablehlo
from jax.interpreters import ad, batching, mlir

T = TypeVar("T")

SMALLEST_LIBRARY_SUM = 4096  # XLA hands a reduction of this many numbers to a library

_FUNCTION: Any = func.FuncOp  # its stub lacks the builder's interface
_NEEDS_TAG = jax.__version_info__[:2] == (0, 10)
_TAG = {"xla_cpu_small_call": "true", "inlineable": "false"}
_PLAIN = """abs add and atan2 bitcast_convert broadcast_in_dim case cbrt ceil clamp compare
    concatenate constant convert cosine divide dynamic_slice dynamic_update_slice exponential
    exponential_minus_one floor gather if iota is_finite log log_plus_one logistic maximum minimum
    multiply negate not optimization_barrier or pad power remainder reshape return reverse
    round_nearest_afz round_nearest_even rsqrt select shift_left shift_right_arithmetic
    shift_right_logical sign sine slice sqrt square subtract tan tanh transpose while xor erf erfc
    tuple get_tuple_element erf_inv lgamma acos asin atan cosh sinh""".split()  # noqa: SIM905


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def compile_sooner() -> None:
    """For a program that owns its process: JAX 0.10's older CPU emitters take half the time."""
    if _NEEDS_TAG:
        os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")


def computed_once(tree: T) -> T:
    """Keep XLA from recomputing these values, sines included, for every entry that uses them."""
    return lax.optimization_barrier(tree) if on_cpu() else tree


def as_one_kernel(work: Callable[[], T]) -> T:
    """The result of `work`, which is compiled as one kernel if it can be."""
    if not (_NEEDS_TAG and on_cpu()):
        return work()
    traced, shapes = jax.make_jaxpr(lambda: work(), return_shape=True)()

    @jax.jit
    def _one_kernel(arguments: list[Any]) -> list[Any]:
        return jax.core.eval_jaxpr(traced.jaxpr, arguments)

    # The marks on the arguments follow the call that a gradient makes, which runs backward.
    results = _one_kernel([_mark.bind(argument) for argument in traced.consts])
    return jax.tree.unflatten(jax.tree.structure(shapes), map(_mark.bind, results))


def _tag_producer(context: mlir.LoweringRuleContext, value: ir.Value) -> list[ir.Value]:
    call = value.owner
    if (
        _takes_the_usual_passes(context.module_context)
        and not isinstance(call, ir.Block)
        and call.operation.name == "func.call"
        and "_one_kernel" in str(call.attributes["callee"])
        and _needs_no_library(call.operation, context.module_context.symbol_table, {})
    ):
        call.attributes["callee"] = _tagged(call.operation, context.module_context)
    return [value]


def _takes_the_usual_passes(module: mlir.ModuleContext) -> bool:
    """The passes for several devices undo `_tagged`'s care, and an export may meet any passes."""
    return (
        tuple(module.platforms) == ("cpu",)
        and getattr(module.axis_context, "num_devices", None) == 1
        and not module.lowering_parameters.for_export
        and not re.search("xla_cpu_.*(ynn|xnn|onednn)", os.environ.get("XLA_FLAGS", ""))
    )


def _tagged(call: Any, module: mlir.ModuleContext) -> ir.FlatSymbolRefAttr:
    """A function that makes `call` under the tag.

    XLA also aborts if it optimises away the last use of a tagged call's argument. So the arguments
    travel as one tuple, with a spare entry that is always handed back.
    """
    inputs, outputs = ([value.type for value in part] for part in (call.operands, call.results))
    spare = ir.RankedTensorType.get([], ir.F32Type.get())

    def define(inputs: list, outputs: list, body: Callable[..., list]) -> ir.FlatSymbolRefAttr:
        with ir.InsertionPoint(module.module.body):
            function = _FUNCTION("jaxrecon_fused", (inputs, outputs), visibility="private")
        name = module.symbol_table.insert(function).value
        with ir.InsertionPoint(function.add_entry_block()):
            func.ReturnOp(body(*function.arguments))
        return ir.FlatSymbolRefAttr.get(name)

    def unpack(packed: ir.Value) -> list:
        *arguments, last = (stablehlo.get_tuple_element(packed, i) for i in range(len(inputs) + 1))
        return [*func.CallOp(outputs, call.attributes["callee"], arguments).results, last]

    def pack(*arguments: ir.Value) -> list:
        packed = stablehlo.tuple([*arguments, mlir.ir_constant(np.float32(0))])
        inner = func.CallOp([*outputs, spare], kernel, [packed])
        tag: dict[str, ir.Attribute] = {key: ir.StringAttr.get(text) for key, text in _TAG.items()}
        inner.attributes["mhlo.frontend_attributes"] = ir.DictAttr.get(tag)
        return list(inner.results)[:-1]

    kernel = define([ir.TupleType.get_tuple([*inputs, spare])], [*outputs, spare], unpack)
    return define(inputs, outputs, pack)


def _needs_no_library(operation: Any, functions: ir.SymbolTable, known: dict[str, bool]) -> bool:
    kind = operation.name.partition(".")[2]
    if kind == "call":
        name = operation.attributes["callee"].value
        if name not in known:
            known[name] = _needs_no_library(functions[name].operation, functions, known)
        return known[name]
    if kind == "reduce":
        return math.prod(operation.operands[0].type.shape) < SMALLEST_LIBRARY_SUM
    if kind == "scatter":  # at one place only, it becomes the update of a slice
        return operation.operands[1].type.rank == 1
    if kind == "dot_general":
        ranks = sorted(operand.type.rank for operand in operation.operands)
        return ranks[0] == 1 and ranks[1] <= 2
    return (kind == "func" or kind in _PLAIN) and all(
        _needs_no_library(inner.operation, functions, known)
        for region in operation.regions
        for block in region.blocks
        for inner in block.operations
    )


_mark = Primitive("jaxrecon_kernel_mark")
if _NEEDS_TAG:
    _mark.def_impl(lambda value: value)
    _mark.def_abstract_eval(lambda value: value)
    ad.deflinear2(_mark, lambda cotangent, _: [_mark.bind(ad.instantiate_zeros(cotangent))])
    batching.defvectorized(_mark)
    mlir.register_lowering(_mark, _tag_producer, cacheable=False)
