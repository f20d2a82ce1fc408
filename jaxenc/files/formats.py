"""Telling a file's format from its first bytes."""

import re
from collections.abc import Callable
from functools import partial

from jaxenc.errors import DataError
from jaxenc.files.delimited import read_delimited
from jaxenc.files.frames import read_arrow, read_parquet
from jaxenc.files.options import ReadOptions
from jaxenc.files.statistical import read_stata, read_statistical
from jaxenc.files.table import Table
from jaxenc.files.workbooks import read_workbook

Reader = Callable[[bytes, str, ReadOptions], Table]

_READ: dict[bytes, tuple[str, Reader]] = {
    rb"PAR1[\x00-\x1f]": ("Parquet", read_parquet),
    rb"ARROW1\x00|\xff{4}": ("Arrow", read_arrow),
    rb"PK\x03\x04|\xd0\xcf\x11\xe0": ("a workbook", read_workbook),
    rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01": ("Stata", read_stata),
    rb"\$FL[23]": ("SPSS", partial(read_statistical, "read_sav")),
    rb"\x00{12}\xc2\xea\x81\x60": ("SAS", partial(read_statistical, "read_sas7bdat")),
    rb"HEADER RECORD\*{7}LIB": ("SAS", partial(read_statistical, "read_xport")),
}
_FROM_R = 'In R, save the table with write.csv(table, "table.csv", row.names = FALSE).'
_EXPORT = "Export the table as CSV or Parquet."
_UNPACK = "Unpack it, and give the file that it holds."
_NOT_READ = {
    rb"RD[XAB][23]\r?\n": ("an R workspace (.rda or .RData)", _FROM_R),
    rb"[XB]\n\x00{0,3}[\x02\x03]\x00|A\r?\n[23]\r?\n[0-9]{6}\r?\n[0-9]{6}\r?\n": (
        "R's own format (.rds)",
        _FROM_R,
    ),
    rb"(?s).{0,200}SPSS PORT FILE": ("an SPSS portable file (.por)", "Save it as .sav or CSV."),
    rb"\*\*COMPRESSED\*\*": ("a SAS CPORT file", "Import it with PROC CIMPORT, and give the .sas7bdat file."),
    rb"\x00{12}\xc2\xea\x81\x63": ("a SAS catalogue", "Give the .sas7bdat file that holds the rows."),
    rb"SQLite format 3\x00": ("a SQLite database", _EXPORT),
    rb"(?s).{8}DUCK[\x00-\xff]\x00": ("a DuckDB database", _EXPORT),
    rb"\x00\x01\x00\x00Standard (Jet|ACE)": ("an Access database", _EXPORT),
    rb"\x89HDF\r\n": ("an HDF5 file", _EXPORT),
    rb"MATLAB [0-9.]+ MAT-file": ("a MATLAB file", _EXPORT),
    rb"\x93NUMPY": ("a NumPy array", _EXPORT),
    rb"\x80[\x02-\x05]": ("a Python pickle", _EXPORT),
    rb"ORC[\x00-\x08\n\x0e-\x1f]": ("an ORC file", _EXPORT),
    rb"Obj\x01": ("an Avro file", _EXPORT),
    rb"FEA1\x00": ("a Feather file of version 1", _EXPORT),
    rb"%PDF-": ("a PDF", _EXPORT),
    rb"\x89PNG|\xff\xd8\xff": ("a picture", _EXPORT),
    rb"\x28\xb5\x2f\xfd": ("compressed with Zstandard", _UNPACK),
    rb"7z\xbc\xaf|Rar!\x1a": ("a 7z or RAR archive", _UNPACK),
    rb"(?s).{257}ustar[\x00 ]": ("a tar archive", _UNPACK),
}


def reader_of(content: bytes, name: str) -> tuple[str, Reader]:
    """The name of a file's format, and its reader. A format that has none is refused by name."""
    for mark, found in _READ.items():
        if re.match(mark, content):
            return found
    for mark, (kind, remedy) in _NOT_READ.items():
        if re.match(mark, content):
            raise DataError(f"{name} is {kind}, which jaxenc does not read. {remedy}")
    return "text", read_delimited
