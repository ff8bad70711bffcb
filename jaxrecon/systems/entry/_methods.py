"""The two methods, each for either motion."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import equinox as eqx

from jaxrecon.model import as_arrays
from jaxrecon.systems.entry._aids import Aid
from jaxrecon.systems.entry._air import AirModel, ModelC
from jaxrecon.systems.entry._axial import Axial
from jaxrecon.systems.entry._direct import Direct, DirectResult
from jaxrecon.systems.entry._imu import Strapdown
from jaxrecon.systems.entry._imu_record import ImuRecord
from jaxrecon.systems.entry._motion import Motion
from jaxrecon.systems.entry._problem import BayesianResult, EntryProblem, problem_around_direct
from jaxrecon.systems.entry._record import AxialRecord
from jaxrecon.systems.entry._setup import Entry
from jaxrecon.systems.entry._strapdown import Inertial


def direct(
    entry: Entry,
    record: AxialRecord | ImuRecord,
    *,
    unit: Strapdown | None = None,
    learn_noise: bool = True,
) -> DirectResult:
    """Reconstruct by the direct method. It works under `jit` and `vmap`.

    Args:
        entry: the planet, the vehicle and its state at entry.
        record: from `make_record`, for axial motion; or from `make_imu_record`, for strapdown.
        unit: the inertial unit, which an `ImuRecord` needs. The profile then gains `alpha`, the
            total angle of attack, and the vehicle's `lift_to_drag` and `angle_of_attack` are not
            used: both are measured.
        learn_noise: take the in-flight noise from the scatter of the readings, not the record's.

    Returns:
        The profile, whose `.ok` is false if the outer loop did not settle, and the noise used.
    """
    return _direct(*as_arrays((entry, _motion(record, unit))), learn_noise)


def bayesian(
    entry: Entry,
    record: AxialRecord | ImuRecord,
    *,
    unit: Strapdown | None = None,
    aids: Mapping[str, Aid] | None = None,
    air: AirModel | None = None,
    learn_noise: bool = True,
    budget: bool = False,
    **options: Any,
) -> BayesianResult:
    """Reconstruct by the Bayesian method. Without a budget it works under `jit` and `vmap`.

    Args:
        entry, record, unit: as for `direct`.
        aids: further sensors, by name.
        air: the model of the atmosphere; `ModelC()` by default.
        learn_noise: first fit the sensor's noise, the air's roughness and the drag's unsteadiness.
        budget: fill in the profile's `.variance`.
        **options: for `smooth`.

    Raises:
        EstimationError: if the smoother fails. Under `jit`, that shows in `.profile.ok`.
    """
    problem = entry_problem(entry, record, unit=unit, aids=aids, air=air, learn_noise=learn_noise)
    if not learn_noise:
        return problem.solve(budget=budget, **options)
    problem = problem.refined()
    return problem.solve(problem.learn(progress=False), budget=budget, **options)


def entry_problem(
    entry: Entry,
    record: AxialRecord | ImuRecord,
    *,
    unit: Strapdown | None = None,
    aids: Mapping[str, Aid] | None = None,
    air: AirModel | None = None,
    learn_noise: bool = True,
) -> EntryProblem:
    """Run the direct method's outer loop and build the Bayesian model around its answer.

    The arguments are those of `bayesian`. With `learn_noise` the sensor noise is a first estimate
    from the readings' scatter, which `.learn()` refines; without, it is the record's.
    """
    problem = problem_around_direct(*as_arrays((entry, _motion(record, unit))), learn_noise)
    problem = problem.using(replace(problem.settings, air=air or ModelC()))
    return replace(problem, aids=as_arrays(dict(aids or {})))


def strapdown_direct(
    entry: Entry, unit: Strapdown, record: ImuRecord, *, learn_noise: bool = True
) -> DirectResult:
    """`direct`, with an inertial unit."""
    return direct(entry, record, unit=unit, learn_noise=learn_noise)


def strapdown_bayesian(
    entry: Entry,
    unit: Strapdown,
    record: ImuRecord,
    *,
    aids: Mapping[str, Aid] | None = None,
    air: AirModel | None = None,
    learn_noise: bool = True,
    **options: Any,
) -> BayesianResult:
    """`bayesian`, with an inertial unit."""
    options |= {"unit": unit, "aids": aids, "air": air, "learn_noise": learn_noise}
    return bayesian(entry, record, **options)


def strapdown_problem(
    entry: Entry,
    unit: Strapdown,
    record: ImuRecord,
    *,
    aids: Mapping[str, Aid] | None = None,
    air: AirModel | None = None,
    learn_noise: bool = True,
) -> EntryProblem:
    """`entry_problem`, with an inertial unit."""
    return entry_problem(entry, record, unit=unit, aids=aids, air=air, learn_noise=learn_noise)


def _motion(record: AxialRecord | ImuRecord, unit: Strapdown | None) -> Motion:
    if isinstance(record, ImuRecord) and unit is not None:
        return Inertial(unit, record)
    if isinstance(record, AxialRecord) and unit is None:
        return Axial(record)
    raise TypeError(
        "Give a record from make_record alone, or one from make_imu_record with its unit="
    )


@eqx.filter_jit
def _direct(entry: Entry, motion: Motion, learn_noise: bool) -> DirectResult:
    return Direct(entry, motion, learn_noise).with_error_bars()
