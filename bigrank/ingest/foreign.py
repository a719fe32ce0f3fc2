"""Well-known formats that bigrank does not read: how each is known, and what to do instead."""

import re
from collections.abc import Callable, Iterable, Sequence
from itertools import islice
from typing import NamedTuple

from bigrank.errors import InputError


class Format(NamedTuple):
    """`mark` is a regular expression. `kind` and `cure` complete a refusal."""

    mark: str
    kind: str
    cure: str


_EXPORT = "export the data as CSV or Parquet"
_UNPACK = "unpack it, and name the files"
_SAVE = "save it as .xlsx or .csv"
_ENTRIES = "write one entry a line, as a row id, a column id and a value"
_IMAGE = "it is not a file of entries, but `complete` fills a .png, .tif or .jpg by that name"
_XARRAY = "open it in Python with xarray.open_dataset, and pass a variable"


def _python(function: str, result: str = "the table") -> str:
    return f"{_EXPORT}, or read it in Python with {function} and pass {result}"


# By their first bytes. Each mark has enough to it that no table's header fits.
_STARTS = [
    Format(r"MATLAB \d\.\d MAT-file", "a MATLAB file", _python("scipy.io.loadmat", "the matrix")),
    Format(r"\x0e\x03\x13\x01", "an HDF4 file", _XARRAY),
    Format(r"GRIB...[\x01\x02]", "a GRIB file", f"install cfgrib, {_XARRAY}"),
    Format(r"SIMPLE  = {20}[TF]", "a FITS file", _python("astropy.io.fits.getdata", "the array")),
    Format(
        r"ORC(?=[^\n]{0,8}[\0-\x08\x0e-\x1f]|\n[\0-\x08])",
        "an ORC file",
        _python("pyarrow.orc.read_table"),
    ),
    Format(r"Obj\x01", "an Avro file", _python("polars.read_avro")),
    Format(r"ARROW1\0|FEA1\0", "a Feather (Arrow IPC) file", _python("pyarrow.feather.read_table")),
    Format(r"\xff{4}...\0", "an Arrow stream", _python("pyarrow.ipc.open_stream", "the reader")),
    Format(r"PARE[\0-\x1f\x80-\xff].{0,3}\0", "an encrypted Parquet file", "decrypt it first"),
    Format(r"SEQ[\x04-\x06]", "a Hadoop sequence file", _EXPORT),
    Format(
        r"RD[ABX][23]\n|[XB]\n\0{0,3}[\x02\x03]|A\n[23]\n\d{6}\n\d{6}\n",
        "an R data file",
        f"load it in R, and {_EXPORT}",
    ),
    Format(
        r"<stata_dta>|[\x68-\x73][\x01\x02]\x01\0", "a Stata file", _python("pandas.read_stata")
    ),
    Format(r"\$FL[23]@\(#\)", "an SPSS file", _python("pandas.read_spss")),
    Format(r"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}", "a SAS file", _python("pandas.read_sas")),
    Format(r"SQLite format 3\0", "a SQLite database", _EXPORT),
    Format(r".{8}DUCK.\0", "a DuckDB database", _EXPORT),
    Format(r"\0\x01\0\0Standard (?:Jet|ACE) DB", "an Access database", _EXPORT),
    Format(r"\xd0\xcf\x11\xe0", "an old Excel file, or an encrypted one", _SAVE),
    Format(r".{257}ustar(?:\0| {2}\0)", "a tar archive", "unpack it and name the folder"),
    Format(r"7z\xbc\xaf\x27\x1c", "a 7z archive", _UNPACK),
    Format(r"Rar!\x1a\x07", "a RAR archive", _UNPACK),
    Format(r"\x04\x22\x4d\x18", "compressed with LZ4", _UNPACK),
    Format(r"\xff\x06\0\0sNaPpY", "compressed with Snappy", _UNPACK),
    Format(r"\x1f\x9d", "compressed with Unix compress", _UNPACK),
    Format(r"II[*+]\0|MM\0[*+]", "a TIFF image", _IMAGE),
    Format(r"\x89PNG\r\n|\xff\xd8\xff|GIF8[79]a|RIFF.{4}WEBP|BM.{4}\0{4}", "an image", _IMAGE),
    Format(r"%PDF-", "a PDF document", "it is not a file of entries"),
    Format(r"version https://git-lfs", "a Git LFS pointer", "run `git lfs pull`"),
    Format(
        r"\x80[\x02\x03][c\]}(]|\x80[\x04\x05]\x95", "a pickle, which bigrank never loads", _EXPORT
    ),
]

# Zip archives, by the name of one member.
_MEMBERS = [
    Format(r"META-INF/manifest\.xml", "an OpenDocument (ODS) file", _SAVE),
    Format(r"xl/workbook\.bin", "a binary Excel workbook (.xlsb)", _SAVE),
    Format(r"Index/Document\.iwa", "an Apple Numbers document", _SAVE),
    Format(r"word/document\.xml|ppt/presentation\.xml", "a Word or PowerPoint document", _EXPORT),
    Format(r"[^/]+/data\.pkl", "a PyTorch pickle, which bigrank never loads", _EXPORT),
]

_NUMBER = r"[+-]?+(?:\d++\.?+\d*+|\.\d++)(?:[eE][+-]?\d++)?+"
_NAMESPACE = rf"\|(?:[A-Za-z][^|\s]*+(?: ++[^|\s]++)++|(?: ++[^|\s:]++:{_NUMBER})++) *+"
# Text, by its first line that is neither blank nor a comment.
_FIRST_LINES = [
    Format(r"(?i)<(?:!doctype|html|\?xml).*", "HTML or XML", "it is not a file of entries"),
    Format(
        r"(?i)@relation\s.*",
        "in Weka's ARFF format",
        _python("scipy.io.arff.loadarff", "a data frame"),
    ),
    Format(r"-- (?:MySQL|MariaDB|PostgreSQL database) dump.*", "a SQL dump", _EXPORT),
]
# Text, by each of its first such lines.
_LINES = [
    Format(
        rf"{_NUMBER}(?:,\d++)*+(?:\s++qid:\d++)?+(?:\s++\d++(?::\d++(?=:))?:{_NUMBER})++(?:\s++#.*)?",
        "in the format of libSVM and libFM, with a target and then feature:value pairs on a line",
        _ENTRIES,
    ),
    Format(
        rf"{_NUMBER} ++(?:[^|\s]++ *+){{0,3}}(?:{_NAMESPACE})++",
        "in Vowpal Wabbit's format",
        _ENTRIES,
    ),
]

# Tables whose log says which of their files count, by a subfolder and a file in it.
_LOGGED = {
    "_delta_log": Format(
        r"\d+\..*",
        "a Delta Lake table",
        "in Python, pass deltalake.DeltaTable(path).to_pyarrow_dataset(), or to `complete` its "
        "to_pyarrow_table()",
    ),
    "metadata": Format(
        r".*\.metadata\.json(\.gz)?",
        "an Iceberg table",
        "in Python, load it with pyiceberg and pass table.scan().to_arrow_batch_reader()",
    ),
    ".hoodie": Format(r"hoodie\.properties", "a Hudi table", "read a snapshot of it in Spark"),
}


def _refusal(name: str, format: Format) -> InputError:
    return InputError(f"{name} is {format.kind}; {format.cure}")


def refuse_by_start(name: str, head: bytes) -> None:
    """Refuse a file by its first bytes."""
    start = head[:300].decode("latin-1")
    for format in _STARTS:
        if re.match(format.mark, start, re.DOTALL | re.ASCII):
            raise _refusal(name, format)


def refuse_by_members(name: str, members: Sequence[str]) -> None:
    """Refuse a zip archive that is a document."""
    for format in _MEMBERS:
        if any(re.fullmatch(format.mark, member) for member in members):
            raise _refusal(name, format)


def refuse_by_lines(name: str, start: bytes) -> None:
    """Refuse a text by its first whole lines."""
    stripped = (line.strip() for line in start.decode(errors="replace").split("\n", 2000)[:-1])
    lines = list(islice((line for line in stripped if line.strip("-") and line[0] not in "#%"), 5))
    for formats, tried in ((_FIRST_LINES, lines[:1]), (_LINES, lines)):
        for format in formats if lines else ():
            if all(re.fullmatch(format.mark, line) for line in tried):
                raise _refusal(name, format)


def refuse_logged_tables(
    paths: Sequence[str], names_in: Callable[[str], Iterable[str]], prefix: str = ""
) -> None:
    """Refuse Parquet files that lie anywhere below the folder of a table with a log.

    `names_in` lists a folder, and `prefix` completes a path for the message.
    """
    folders = {
        path[: slash.end()]
        for path in paths
        if path.endswith((".parquet", ".orc", ".avro"))
        for slash in re.finditer(r"^|/", path)
    }
    for folder in sorted(folders, key=len):
        # A listing is a request to a server, and a table may have thousands of partitions.
        if "=" in folder.rstrip("/").rpartition("/")[2] and len(folders) > 50:
            continue
        for log, format in _LOGGED.items():
            if any(re.fullmatch(format.mark, name) for name in names_in(folder + log)):
                raise InputError(
                    f"{(prefix + folder).rstrip('/')} is {format.kind}, whose folder also holds "
                    f"files that its log has removed; {format.cure}, or export it as plain Parquet"
                )
