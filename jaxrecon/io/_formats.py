"""Tell an orbit format from a table, by a file's first lines."""

import os
import re
from pathlib import Path

from jaxrecon.io._errors import InputError
from jaxrecon.io._paths import read_bytes

_MARKS = {
    "sp3": r"\A\s*#[a-d][pv] ?\d{4}",
    "crd": r"\A\s*(00\b.*\n\s*)*H1\s+CRD\s",
    "ccsds": r"^[ \t]*(META_START|CCSDS_\w+_VERS)\b|<(\w+:)?(tdm|oem)\b",
    "icgem": r"^[ \t]*(begin|end)_of_head",
}


def file_format(path: str | os.PathLike[str]) -> str:
    """Which reader a file needs: "sp3", "ccsds" (a TDM or an OEM), "crd", "icgem" or "table".

    It goes by the content, gzipped or not. A file that cannot be read is a "table", so that
    `read_table` names the fault.
    """
    try:
        head = read_bytes(Path(path), count=400_000)
    except InputError:
        return "table"
    # The marks are ASCII, which every encoding that is read shows once its zeros are gone.
    text = head.replace(b"\0", b"").replace(b"\r", b"\n").decode("ascii", "ignore")
    found = (name for name, mark in _MARKS.items() if re.search(mark, text, re.I | re.M))
    return next(found, "table")
