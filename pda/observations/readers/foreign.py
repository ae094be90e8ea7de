"""Formats that pda knows but cannot read, so that it can name them."""

import re

_CONVERT = "convert it to netCDF or CSV"
_UNPACK = "unpack it, and name the files inside"
_FORMATS = [
    (rb"(\x01?[\r\n\w ]{0,120}[\r\n])?BUFR...[\x00-\x04]", f"BUFR; {_CONVERT}, as with bufr_dump of ecCodes"),
    (rb"(\x01?[\r\n\w ]{0,120}[\r\n])?GRIB...[\x01\x02]", "GRIB; convert it with grib_to_netcdf of ecCodes"),
    (rb"\xff\xffODA", f"ODB-2; {_CONVERT}, as with odc"),
    (
        rb"(\x0c\0{3,7}|\0{3,7}\x0c)obs_sequence",
        "a binary obs_seq file; rewrite it in ASCII with DART's obs_sequence_tool",
    ),
    (rb"\x0e\x03\x13\x01", "HDF4; convert it to netCDF, as with h4tonccf"),
    (rb"MATLAB \d\.\d MAT-file", "a MATLAB file; save it as netCDF or CSV"),
    (rb"PK\x03\x04.*?(\[Content_Types\]|xl/|_rels/|docProps/|opendocument)", "a spreadsheet; save it as CSV"),
    (rb"\xd0\xcf\x11\xe0", "a spreadsheet; save it as CSV"),
    (rb"\x93NUMPY|PK\x03\x04.{26}\w+\.npy", "a NumPy file; pass its arrays to pda.Observations, or save CSV"),
    (rb"PK\x03\x04", f"a zip archive; {_UNPACK}"),
    (rb"7z\xbc\xaf\x27\x1c", f"a 7z archive; {_UNPACK}"),
    (rb"Rar!\x1a\x07", f"a RAR archive; {_UNPACK}"),
    (rb".{257}ustar[\0 ]", f"a tar archive; {_UNPACK}"),
    (rb"\x1f[\x8b\x9d]", "compressed; unpack it with gunzip"),
    (rb"BZh[1-9]1AY", "compressed; unpack it with bunzip2"),
    (rb"\xfd7zXZ\0", "compressed; unpack it with unxz"),
    (rb"\x28\xb5\x2f\xfd", "compressed; unpack it with unzstd"),
    (rb"PAR1[\x00-\x1f]", "a Parquet table; save it as CSV"),
    (rb"ARROW1\0", "an Arrow or Feather table; save it as CSV"),
    (rb"SQLite format 3\0", "an SQLite database; export the table as CSV"),
    (rb"\x80[\x02-\x05][\x95c}\]\(]", "a Python pickle; save its table as CSV"),
    (rb"\x7f\x7f.{2}\0", f"an ADCP's raw PD0 data; {_CONVERT}"),
    (rb"II\*\0|MM\0\*", "a TIFF image; convert it to netCDF, as with gdal_translate"),
    (rb"\x89PNG|\xff\xd8\xff", "a picture; name the file with the numbers"),
    (rb"%PDF-", "a PDF document; name the file with the numbers"),
    (rb"version https://git-lfs", "a pointer of Git LFS; fetch the file itself with git lfs pull"),
    (
        rb"(?i:\W{0,20}(!doctype html|html[ >]))",
        "a web page, perhaps of a download that failed; fetch it again",
    ),
    (rb"(\xef\xbb\xbf)?\s*<\?xml", f"XML; {_CONVERT}"),
    (rb'(\xef\xbb\xbf)?\s*(\[\s*)?\{\s*"[^"\n]*"\s*:', f"JSON; {_CONVERT}"),
    (rb"netcdf \S+ \{", "CDL, the text form of netCDF; convert it with ncgen"),
    (rb"[ABCQ]\d{12,}[A-Z]{2}\d[\d -]{20}", "in the World Ocean Database's native form; order it as netCDF"),
]


def foreign_format(head: bytes) -> str | None:
    """What a file that starts so is, and what to do about it."""
    return next((words for form, words in _FORMATS if re.match(form, head, re.DOTALL)), None)
