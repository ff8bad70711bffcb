"""Tables as people save them, archives' formats, and result files that are whole or absent."""

from jaxrecon.io._columns import TEXT, Column
from jaxrecon.io._errors import InputError
from jaxrecon.io._formats import file_format
from jaxrecon.io._results import load_result
from jaxrecon.io._table import Table, read_table

__all__ = ["TEXT", "Column", "InputError", "Table", "file_format", "load_result", "read_table"]
