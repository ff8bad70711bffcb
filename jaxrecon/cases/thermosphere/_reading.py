"""From a case's files to its passes."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxrecon.cases.thermosphere._checks import check_pass
from jaxrecon.cases.thermosphere._schema import ThermosphereCase, VehicleSection
from jaxrecon.io import TEXT, Column
from jaxrecon.io.schema import Checks, Quantity, TableFile
from jaxrecon.systems.thermosphere import (
    Pass,
    Spacecraft,
    cylinder_drag,
    density_pass,
    drag_pass,
    split_legs,
)

Columns = Mapping[str, np.ndarray]

_AXES = ("acceleration_x", "acceleration_y", "acceleration_z")
_VEHICLE_UNITS = {"mass": "kg", "area": "m^2", "drag_coefficient": ""}


def read_passes(case: ThermosphereCase) -> tuple[dict[str, Pass], list[str]]:
    """Every pass, or leg, by name and checked for sense; and notes on where values came from."""
    passes: dict[str, Pass] = {}
    notes: dict[str, None] = {}
    with Checks(case) as check:
        for name, rows in _split_files(case, check).items():
            columns = {key: column[:: case.readings.every] for key, column in rows.items()}
            left_out = case.keys_for("drag").left_out(columns["time"])
            for key in columns.keys() & {"density", "acceleration", *_AXES}:
                columns[key] = np.where(left_out, np.nan, columns[key])
            notes |= dict.fromkeys(_overridden(case, columns))
            one = _drag(case, columns, check) if case.vehicle else _densities(case, columns, check)
            if one is not None and check_pass(case, name, one, check):
                passes |= (
                    _legs(name, one, check) if case.readings.legs == "separate" else {name: one}
                )
    return passes, list(notes)


def _split_files(case: ThermosphereCase, check: Checks) -> dict[str, Columns]:
    """One set of columns for each file, or for each value in a file's `pass` column."""
    files = case.readings.file
    stems = [file.path.stem for file in files]
    found: dict[str, Columns] = {}
    for number, file in enumerate(files, 1):
        stem = file.path.stem if len(set(stems)) == len(stems) else f"file {number}"
        columns = _read(case, file)
        labels = columns.pop("pass", None)
        if labels is None:
            found[stem if len(files) > 1 else ""] = columns
            continue
        check(labels != "", "readings.file", f"{file.path.name} has rows with an empty pass")
        for label in sorted(set(labels), key=lambda label: (len(label), label)):
            name = f"{stem} {label}" if len(files) > 1 else str(label)
            found[name] = {key: column[labels == label] for key, column in columns.items()}
    return found


def _read(case: ThermosphereCase, file: TableFile) -> dict[str, np.ndarray]:
    required = {"altitude": "m"}
    if case.vehicle:
        required["speed"] = "m/s"
        optional = dict.fromkeys(("acceleration", *_AXES, "acceleration_noise"), "m/s^2")
        optional |= _VEHICLE_UNITS
        if case.vehicle.cylinder:
            optional["angle_of_attack"] = "rad"
    else:
        required["density"] = "kg/m^3"
        optional = {"density_noise": "kg/m^3"}
    wanted: dict[str, Any] = {name: Column(unit, required=False) for name, unit in optional.items()}
    wanted["pass"] = dataclasses.replace(TEXT, required=False)
    table = file.read(required | wanted, time="time", repeats=("pass",))
    return {"time": table.time} | {name: table[name] for name in required | wanted if name in table}


def _overridden(case: ThermosphereCase, columns: Columns) -> list[str]:
    sections = (case.readings, case.vehicle, case.vehicle and case.vehicle.cylinder)
    return [
        f"The file's {name} column is used in place of the case's value."
        for section in sections
        for name in columns
        if getattr(section, name, None) is not None
    ]


def _noise(case: ThermosphereCase, key: str, columns: Columns, check: Checks) -> Any:
    noise = columns.get(key, getattr(case.readings, key))
    if not check(noise is not None, f"readings.{key}", "give it here, or as a column of the file"):
        return None
    if not check(~np.less_equal(noise, 0), "readings.file", f"the {key} column must be positive"):
        return None
    return noise * case.readings.noise_scale


def _densities(case: ThermosphereCase, columns: Columns, check: Checks) -> Pass | None:
    noise = _noise(case, "density_noise", columns, check)
    if noise is None:
        return None
    return density_pass(
        columns["time"],
        columns["altitude"],
        columns["density"] - case.bias.value,
        density_std=noise,
        altitude_std=case.readings.altitude_noise,
        bias_std=case.bias.std,
        scale_std=case.readings.density_scale_uncertainty,
    )


def _drag(case: ThermosphereCase, columns: Columns, check: Checks) -> Pass | None:
    assert case.vehicle is not None
    axes = [columns[name] for name in _AXES if name in columns]
    scalar = "acceleration" in columns
    readable = check(
        scalar or len(axes) == 3,
        "readings.file",
        f"needs a column acceleration, or all of {', '.join(_AXES)}. For a file of densities, "
        "remove the [vehicle] table",
    )
    bias = case.bias
    check(
        scalar or not bias.value,
        "readings.acceleration_bias",
        'one value cannot correct three axes; correct them in the file, and write "0 +/- ..." here',
    )
    noise = _noise(case, "acceleration_noise", columns, check)
    vehicle = _vehicle(case.vehicle, case.atmosphere.molar_mass, columns, check)
    if not readable or noise is None or vehicle is None:
        return None
    return drag_pass(
        columns["time"],
        columns["altitude"],
        columns["speed"],
        columns["acceleration"] - bias.value if scalar else np.stack(axes, axis=1),
        vehicle,
        acceleration_std=noise,
        altitude_std=case.readings.altitude_noise,
        speed_std=case.readings.speed_noise,
        bias_std=bias.std,
    )


def _vehicle(
    section: VehicleSection, molar_mass: float, columns: Columns, check: Checks
) -> Spacecraft | None:
    """A value comes from the file, else the case, else the cylinder; its sigma is relative."""
    stated: dict[str, Quantity | None] = {name: getattr(section, name) for name in _VEHICLE_UNITS}
    values: dict[str, Any] = {name: given.value for name, given in stated.items() if given}
    errors = {name: given.std / given.value for name, given in stated.items() if given}
    if cylinder := section.cylinder:
        angle: Any = columns.get("angle_of_attack", cylinder.angle_of_attack)
        key = "vehicle.cylinder.angle_of_attack"
        if not check(angle is not None, key, "give it here, or as a column of the file"):
            return None
        check(
            "drag_coefficient" not in columns,
            "vehicle.cylinder",
            "the file has a drag_coefficient column too; keep one of the two",
        )
        shape = cylinder.model_dump(exclude={"angle_of_attack", "uncertainty"})
        area, coefficient = cylinder_drag(angle, columns["speed"], molar_mass=molar_mass, **shape)
        values = {"area": area, "drag_coefficient": coefficient} | values
        errors["drag_coefficient"] = cylinder.uncertainty
    values |= {name: columns[name] for name in _VEHICLE_UNITS if name in columns}
    complete = [
        check(name in values, f"vehicle.{name}", "give it here, or as a column of the file")
        and check(~np.less_equal(values[name], 0), "readings.file", f"{name} must be positive")
        for name in _VEHICLE_UNITS
    ]
    if not all(complete):
        return None
    sigmas = {f"{name}_std": error * values[name] for name, error in errors.items()}
    return Spacecraft(**values, **sigmas, errors=section.errors)


def _legs(name: str, whole: Pass, check: Checks) -> dict[str, Pass]:
    try:
        inbound, outbound = split_legs(whole)
    except ValueError as error:
        check(False, "readings.legs", f"{name}: {error}" if name else str(error))
        return {}
    return {f"{name} inbound".strip(): inbound, f"{name} outbound".strip(): outbound}
