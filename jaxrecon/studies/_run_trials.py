"""Monte Carlo runs in blocks, on every device, with statistics that stream."""

import time as clock
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, ArrayLike, Int, PRNGKeyArray, PyTree

from jaxrecon.studies._progress import progress_bar
from jaxrecon.studies._storage import FilePath
from jaxrecon.studies._study import Comparison, Study, Totals
from jaxrecon.studies._trial import Key, Trial, tally

TrialFunction = Callable[[PRNGKeyArray], Trial | Mapping[str, Trial]]
Block = tuple[dict[Key, Any], dict[Key, Any]]

_CPU_BLOCK = 64
_ACCELERATOR_BLOCK = 1024
_SECONDS_BETWEEN_SAVES = 15.0
_MOST_WITNESSES = 4


def run_trials(
    trial: TrialFunction,
    *,
    runs: int,
    seed: int = 0,
    confidence: float = 0.95,
    time: ArrayLike | None = None,
    checkpoint: FilePath | None = None,
    devices: Sequence[Any] | None = None,
    block: int | None = None,
    progress: bool = True,
) -> Any:
    """Run a Monte Carlo study of your own design.

    Args:
        trial: A pure JAX function from a random key to a `Trial`, which gives a `Study`; or to
            a dict of them, one for each estimator on the same draws, which gives a `Comparison`.
        runs: The number of runs. Memory grows only by one flag and the `Trial.record` of each.
        seed: Run `i` gets the key `jax.random.fold_in(jax.random.key(seed), i)`.
        confidence: The level of the intervals and bounds.
        time: The times along the first axis of the scored arrays, to label the results.
        checkpoint: A file that holds the study so far. The same call resumes from it, and a
            call with more `runs` extends it.
        devices: The devices to share the runs among; by default all of them, on all the
            machines that `jax.distributed` has joined. They change results only by rounding.
        block: The runs that a device makes at a time: in turn on a CPU, and at once on an
            accelerator, where a smaller block saves memory.
        progress: Whether to show a progress bar in a terminal or a notebook.
    """
    _check(runs, seed, confidence, block)
    devices = list(jax.devices() if devices is None else devices)
    at_once = devices[0].platform != "cpu"
    if block is None:
        # A short study tends to have slow runs, whose progress is worth showing often.
        in_turn = min(runs**2 // 16_000 + 1, _CPU_BLOCK)
        block = min(runs, _ACCELERATOR_BLOCK) if at_once else in_turn
    run = _block_runner(trial, seed, devices, block, at_once)

    with progress_bar("Monte Carlo", runs, progress) as report:
        report(0, "compiling")
        totals = _start(_witness(run), runs, int(seed), confidence, time)
        if checkpoint is not None:
            totals = _resume(totals, Path(checkpoint))
            _save(totals, checkpoint)  # a path that cannot be written should fail now, not later
        saved = clock.monotonic()
        try:
            while totals.runs < runs:
                for part in run(totals.runs, runs):
                    totals = _add(totals, part, min(block, runs - totals.runs))
                report(totals.runs, "")
                if checkpoint is not None and clock.monotonic() > saved + _SECONDS_BETWEEN_SAVES:
                    _save(totals, checkpoint)
                    saved = clock.monotonic()
        finally:
            if checkpoint is not None:
                _save(totals, checkpoint)
    return Study(totals) if totals.labels == [""] else Comparison(totals)


def run_block(
    trial: TrialFunction,
    seed: Int[Array, ""],
    first: Int[Array, ""],
    count: Int[Array, ""],
    capacity: int,
    at_once: bool,
) -> Block:
    """The sums over `count` runs from number `first`, and what is kept of each, on one device."""

    @jax.jit
    def one(offset: Int[Array, ""]) -> Block:
        return tally(trial(jax.random.fold_in(jax.random.key(seed), first + offset)))

    if at_once:
        offsets = jnp.arange(capacity)
        terms, kept = jax.vmap(one)(offsets)
        return jax.tree.map(
            lambda term: jnp.where(offsets < count, term.T, 0).T.sum(0), terms
        ), kept

    def add(offset: Int[Array, ""], so_far: Block) -> Block:
        terms, rows = one(offset)
        kept = jax.tree.map(lambda kept, row: kept.at[offset].set(row), so_far[1], rows)
        return jax.tree.map(jnp.add, so_far[0], terms), kept

    start = jnp.zeros_like(count)
    terms, rows = jax.eval_shape(one, start)
    empty = (
        jax.tree.map(lambda term: jnp.zeros(term.shape, term.dtype), terms),
        jax.tree.map(lambda row: jnp.zeros((capacity, *row.shape), row.dtype), rows),
    )
    return jax.lax.fori_loop(start, count, add, empty)


@eqx.filter_jit
def run_blocks(
    trial: TrialFunction, plan: Int[Array, " 4"], mesh: Mesh | None, capacity: int, at_once: bool
) -> Block:
    """One block on each device, stacked. `plan` is the seed, first run, last run and block size."""
    arrays, static = eqx.partition(trial, eqx.is_array)

    def on_device(arrays: PyTree, plan: Int[Array, " 4"]) -> Block:
        seed, first, stop, block = plan
        if mesh is not None:
            first = first + block * jax.lax.axis_index("runs")
        count = jnp.clip(stop - first, 0, block)
        result = run_block(eqx.combine(arrays, static), seed, first, count, capacity, at_once)
        if mesh is None:
            return jax.tree.map(lambda array: array[None], result)
        return jax.lax.all_gather(result, "runs")

    if mesh is None:
        return on_device(arrays, plan)
    same = PartitionSpec()
    spread = jax.shard_map(on_device, mesh=mesh, in_specs=same, out_specs=same, check_vma=False)
    return spread(arrays, plan)


def _block_runner(
    trial: TrialFunction, seed: int, devices: list[Any], block: int, at_once: bool
) -> Callable[[int, int], list[Block]]:
    """A function that makes the next blocks, from run `first` up to at most run `stop`."""
    mesh = Mesh(np.array(devices), ("runs",)) if len(devices) > 1 else None
    place = devices[0] if mesh is None else NamedSharding(mesh, PartitionSpec())
    arrays, static = eqx.partition(trial, eqx.is_array)
    placed = eqx.combine(jax.tree.map(lambda array: _place(array, place), arrays), static)
    # One capacity for all small blocks lets studies of any length share a compiled program.
    capacity = block if at_once else max(block, _CPU_BLOCK)

    def run(first: int, stop: int) -> list[Block]:
        plan = _place(np.array([seed, first, stop, block], np.int32), place)
        stacked = jax.device_get(run_blocks(placed, plan, mesh, capacity, at_once))
        busy = min(len(devices), -((first - stop) // block))
        return [jax.tree.map(lambda array, i=i: array[i], stacked) for i in range(busy)]

    return run


def _place(array: Any, place: Any) -> Array:
    if isinstance(place, NamedSharding) and not place.is_fully_addressable:
        # device_put would compare the machines' copies, and NaN readings never compare equal.
        return jax.make_array_from_callback(array.shape, place, lambda index: array[index])
    return jax.device_put(array, place)


def _witness(run: Callable[[int, int], list[Block]]) -> Block:
    """The first run to succeed, by which a checkpoint knows its study. Failed ones look alike."""
    for index in range(_MOST_WITNESSES):
        (block,) = run(index, index + 1)
        if all(rows[0] for (kind, _, _), rows in block[1].items() if kind == "ok"):
            break
    return block


def _start(first: Block, runs: int, seed: int, confidence: float, time: ArrayLike | None) -> Totals:
    sums, kept = first
    witness = {key: value for key, value in sums.items() if key[0] == "pooled"}
    return Totals(
        runs=0,
        seed=seed,
        confidence=confidence,
        time=None if time is None else np.asarray(time),
        sums={key: np.zeros(value.shape) for key, value in sums.items()},
        kept={key: np.zeros((runs, *rows.shape[1:]), rows.dtype) for key, rows in kept.items()},
        witness=witness | {key: rows[0] for key, rows in kept.items()},
    )


def _add(totals: Totals, part: Block, count: int) -> Totals:
    """Blocks are added in the order of their runs, whichever device made them."""
    sums, kept = part
    for key, rows in kept.items():
        totals.kept[key][totals.runs : totals.runs + count] = rows[:count]
    with np.errstate(all="ignore"):  # a diverged run's powers may overflow, and its scores show it
        added = {key: total + sums[key] for key, total in totals.sums.items()}
    return replace(totals, runs=totals.runs + count, sums=added)


def _resume(fresh: Totals, path: Path) -> Totals:
    saved = Totals.load(path) if path.exists() else fresh
    if jax.process_count() > 1:
        from jax.experimental import multihost_utils

        multihost_utils.assert_equal(saved.runs, f"Every machine must see the same {path}.")
    advice = "Give another checkpoint, or delete it to start again."
    if saved.seed != fresh.seed:
        raise ValueError(f"{path} was made with seed {saved.seed}, not {fresh.seed}. {advice}")
    if not _same_trial(saved, fresh):
        raise ValueError(f"{path} belongs to another study: its first run differs. {advice}")
    for key, rows in fresh.kept.items():
        if saved.runs > len(rows):
            raise ValueError(f"{path} holds {saved.runs} runs, more than {len(rows)}. {advice}")
        rows[: saved.runs] = saved.kept[key][: saved.runs]
    return replace(fresh, runs=saved.runs, sums=saved.sums)


def _same_trial(saved: Totals, fresh: Totals) -> bool:
    def shapes(totals: Totals) -> list[Any]:
        return [(key, v.shape) for part in (totals.sums, totals.witness) for key, v in part.items()]

    return shapes(saved) == shapes(fresh) and all(
        np.allclose(saved.witness[key], value, rtol=1e-5, atol=0, equal_nan=True)
        for key, value in fresh.witness.items()
    )


def _save(totals: Totals, path: FilePath) -> None:
    if jax.process_index() == 0:
        totals.save(path)


def _check(runs: int, seed: int, confidence: float, block: int | None) -> None:
    counts = {"runs": (runs, 1), "seed": (seed, 0), "block": (1 if block is None else block, 1)}
    for name, (value, least) in counts.items():
        if not isinstance(value, Integral) or not least <= value < 2**31:
            raise ValueError(
                f"{name} must be a whole number from {least} to 2**31 - 1, not {value!r}."
            )
    if not 0 < confidence < 1:
        raise ValueError(f"confidence must lie between 0 and 1, not {confidence!r}.")
