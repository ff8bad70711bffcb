"""A record filled out to the length of others, so that one compiled filter serves them all."""

import dataclasses

from jaxtyping import Array, Bool

from jaxrecon.model import Data


class Padded(Data):
    """Its last rows repeat the true last one with no readings, and no step is taken to them."""

    padding: Bool[Array, " steps"]

    def __init__(self, data: Data, padding: Bool[Array, " steps"]) -> None:
        for field in dataclasses.fields(Data):
            setattr(self, field.name, getattr(data, field.name))
        self.padding = padding


def padding_of(data: Data) -> Bool[Array, " steps"] | None:
    return data.padding if isinstance(data, Padded) else None
