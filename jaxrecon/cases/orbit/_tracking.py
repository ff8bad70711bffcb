"""A case's stations and tracking, from tables or a CCSDS TDM."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from jaxrecon.cases.orbit._clock import CaseClock, calendar_instants, instants
from jaxrecon.cases.orbit._schema import UNITS, OrbitCase
from jaxrecon.io import TEXT, Column, InputError, Table, file_format
from jaxrecon.io.ccsds import read_tdm
from jaxrecon.io.schema import quoted, suggestion
from jaxrecon.physics import timescales
from jaxrecon.physics.earth import geodetic_to_fixed
from jaxrecon.physics.tracking import LightTime
from jaxrecon.systems.orbit import Bias, Tracking

_CARTESIAN = {"x": "m", "y": "m", "z": "m"}
_GEODETIC = {"latitude": "deg", "longitude": "deg", "altitude": "m"}


@dataclass(frozen=True)
class Network:
    names: list[str]
    position: np.ndarray
    elevation_mask: np.ndarray  # NaN for none
    biases: dict[str, Bias]

    def index(self, names: np.ndarray, source: str) -> np.ndarray:
        codes, used = pd.factorize(names)
        known = {_key(name): index for index, name in enumerate(self.names)}
        if unknown := [name for name in used if _key(name) not in known]:
            raise InputError(
                *(
                    f"{source}: station {quoted(name)} is not in the table of stations; "
                    + suggestion(name, self.names)
                    for name in unknown[:5]
                )
            )
        return np.array([known[_key(name)] for name in used])[codes]


@dataclass(frozen=True)
class TrackingFile:
    tracking: Tracking
    clock: CaseClock
    light_time: LightTime
    satellite: str | None = None
    warnings: tuple[str, ...] = ()


def read_network(case: OrbitCase) -> Network:
    optional = _CARTESIAN | _GEODETIC | {"elevation_mask": "deg"}
    optional |= {f"{name}_bias": unit for name, unit in UNITS.items()}
    places = _CARTESIAN | _GEODETIC
    table = case.tracking.stations.read(
        {"station": replace(TEXT, gaps=False)}
        | {key: Column(u, required=False, gaps=key not in places) for key, u in optional.items()}
    )
    position = _positions(table)
    mask = case.tracking.elevation_mask
    columns = {"elevation_mask": np.nan if mask is None else mask}
    columns |= {f"{name}_bias": np.inf for name in UNITS}  # stands for the case's own value
    frame = pd.DataFrame(
        {key: table.get(key, np.nan) for key in columns}
        | dict(zip(_CARTESIAN, position.T, strict=True))
        | {"key": [_key(name) for name in table["station"]]}
    )
    frame = frame.fillna(columns).drop_duplicates()
    if len(twice := frame.index[frame.duplicated("key")]):
        row = twice[0]
        raise InputError(
            f"{table.where(row)}: station {quoted(table['station'][row])} is given twice"
        )
    biases = {}
    for name in UNITS:
        mean, std = np.transpose(case.keys_for(name).bias or [(0.0, 0.0)])
        if len(mean) not in (1, len(frame)):
            raise InputError(
                f"sensors.{name}.bias: has {len(mean)} values for {len(frame)} stations"
            )
        own = frame[f"{name}_bias"].to_numpy()
        biases[name] = Bias(np.where(np.isinf(own), mean, own), std)
    return Network(
        names=[str(table["station"][row]) for row in frame.index],
        position=position[frame.index],
        elevation_mask=frame["elevation_mask"].to_numpy(),
        biases=biases,
    )


def _positions(table: Table) -> np.ndarray:
    if all(key in table for key in _CARTESIAN):
        return np.column_stack([table[key] for key in _CARTESIAN])
    if not all(key in table for key in _GEODETIC):
        raise InputError(f"{table.name}: needs x, y and z, or latitude, longitude and altitude")
    if (beyond := np.abs(table["latitude"]) > np.pi / 2).any():
        raise InputError(
            f"{table.where(int(beyond.argmax()))}: the latitude is beyond the pole; "
            "is it in another unit, or swapped with the longitude?"
        )
    return geodetic_to_fixed(*(table[key] for key in _GEODETIC))


def read_tracking(case: OrbitCase, network: Network) -> TrackingFile:
    path = case.tracking.file.path
    form = file_format(path)
    if form not in ("ccsds", "table"):
        raise InputError(
            f"{path.name}: is in the {form.upper()} format, which a case cannot model; "
            "give the tracking as a table or a TDM"
        )
    return _from_message(case, network) if form == "ccsds" else _from_table(case, network)


def _from_table(case: OrbitCase, network: Network) -> TrackingFile:
    # A kind of reading whose noise is stated must be there, so a misspelt header cannot lose it.
    columns = {
        name: Column(unit, required=getattr(case.tracking, f"{name}_noise") is not None)
        for name, unit in UNITS.items()
    }
    table = case.tracking.file.read(
        columns | {"station": replace(TEXT, gaps=False)}, time="time", repeats=True
    )
    readings = {name: table[name] for name in UNITS if name in table}
    readings = {name: values for name, values in readings.items() if np.isfinite(values).any()}
    if not readings:
        raise InputError(f"{table.name}: has no readings of {', '.join(UNITS)}")
    scale, first = case.clock.scale or table.time_scale or "UTC", None
    if table.dated:
        first = calendar_instants(table.time[0], table.time_scale or scale, table.name).flat[0]
    clock = CaseClock.of(case, scale, first)
    tracking = Tracking(
        clock.seconds(table.time, table.dated, table.name, table.time_scale),
        network.index(table["station"], table.name),
        readings,
    )
    for name, values in readings.items():
        rows = pd.DataFrame({"time": tracking.time, "station": tracking.station, name: values})
        rows = rows.dropna().drop_duplicates()
        if len(twice := rows.index[rows.duplicated(["time", "station"])]):
            raise InputError(
                f"{table.where(twice[0])}: this station already has another {name} at this time; "
                "remove one"
            )
    return TrackingFile(tracking, clock, _light_time(case, "two-way"))


def _from_message(case: OrbitCase, network: Network) -> TrackingFile:
    path = case.tracking.file.path
    message = read_tdm(path, skip_unsupported=True)
    rows, unmodelled = _modelled(message.readings, path.name)
    if rows.empty:
        raise InputError(*message.unsupported, *unmodelled)
    if len(satellites := rows["satellite"].unique()) > 1:
        raise InputError(
            f"{path.name}: tracks {' and '.join(satellites)}; a case takes one satellite"
        )
    legs = set(rows["legs"][rows["observable"].str.startswith("range")]) - {0}
    if len(legs) > 1 and case.tracking.light_time is True:
        raise InputError(f"{path.name}: mixes one-way and two-way readings; a case takes one kind")

    received = np.empty(len(rows), "datetime64[ns]")
    for scale, group in rows.groupby("time_scale"):
        received[group.index] = instants(group["date"].to_numpy(str), scale, path.name)
    clock = CaseClock.of(case, case.clock.scale or rows["time_scale"][0], received.min())
    counted = rows["count_time"].to_numpy()
    tracking = Tracking(
        clock.since_epoch(timescales.after(received, rows["offset"]), path.name),
        network.index(rows["station"].to_numpy(), path.name),
        {
            name: rows["value"].where(rows["observable"] == name).to_numpy()
            for name in UNITS
            if (rows["observable"] == name).any()
        },
        counted if counted.any() else None,
    )
    left_out = (f"{text}. It was left out." for text in (*message.unsupported, *unmodelled))
    warnings = (*left_out, *message.warnings)
    light_time = _light_time(case, "one-way" if legs == {1} else "two-way")
    return TrackingFile(tracking, clock, light_time, satellites[0], warnings)


def _modelled(rows: pd.DataFrame, file: str) -> tuple[pd.DataFrame, list[str]]:
    """The readings that a case has a model for, and a sentence on each other kind."""
    known = rows["observable"].isin(list(UNITS))
    modelled = known & (rows["time_tag"] == "receive")
    kinds = rows["observable"].where(~known, rows["observable"] + " timed at transmission")
    sentences = [
        f"{file}: a case cannot model {kind} ({count} reading{'s' * (count > 1)})"
        for kind, count in kinds[~modelled].value_counts(sort=False).items()
    ]
    return rows[modelled].reset_index(drop=True), sentences


def _light_time(case: OrbitCase, in_file: LightTime) -> LightTime:
    meanings: dict[bool | str, LightTime] = {
        False: "none",
        True: in_file,
        "one-way": "one-way",
        "two-way": "two-way",
    }
    return meanings[case.tracking.light_time]


def _key(name: str) -> str:
    return str(name).strip().casefold()
