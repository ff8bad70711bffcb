"""CCSDS tracking data messages (TDM) and orbit ephemeris messages (OEM), as KVN or XML."""

from jaxrecon.io._ephemeris import Ephemeris
from jaxrecon.io._oem import read_oem, write_oem
from jaxrecon.io._readings import TrackingMessage
from jaxrecon.io._tdm import read_tdm

__all__ = ["Ephemeris", "TrackingMessage", "read_oem", "read_tdm", "write_oem"]
