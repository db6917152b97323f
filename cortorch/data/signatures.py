"""What a file is, by its first bytes. Its name counts only where those say nothing."""

from __future__ import annotations

import re
import zipfile
from pathlib import Path

from cortorch._util import checks as check
from cortorch._util.files import read_bytes

_START = 1024  # bytes that are looked at
_READ = {
    "npy": rb"\x93NUMPY",
    "mat": rb"MATLAB \d\.\d MAT-file|.{124}(\x00[\x01\x02]IM|[\x01\x02]\x00MI)",
    "hdf5": rb"(.{512})?\x89HDF\r\n",
    "zip": rb"PK(\x03\x04|\x05\x06)",
    "nex": rb"NEX1.\x00",
    "plx": rb"PLEX.\x00",
    "smr": rb".\x00\(C\) CED",
    "nev": rb"NEURALEV|BREVENTS",
    "neuralynx": rb"#{8} Neuralynx",
}
#: What a download or a clone leaves in place of a file.
_STAND_INS = {
    rb"\Z": "it is empty, with 0 bytes. Fetch or save it again.",
    rb"version https://git-lfs": "this is a Git LFS pointer, and not the file. Run `git lfs pull` in its repository.",
    rb"[./]*(git/)?annex/objects/": "this is a git-annex pointer, and not the file. Fetch that with `datalad get`.",
    rb"(?i)(\xef\xbb\xbf)?\s*<(!doctype html|html)": "this is an HTML page. Download the raw file, or save as CSV.",
    rb"\x00\x05\x16\x07": "this holds macOS's attributes of a file. Give the one whose name does not start with '._'.",
}
_NOT_READ = {
    rb"\x80[\x02-\x05]": "a Python pickle, which is never loaded. Save plain arrays with numpy.savez.",
    rb"\xd0\xcf\x11\xe0": "an old .xls workbook, or one with a password. Save it as .xlsx or CSV.",
    rb"PAR1\x15|ARROW1\x00": "a Parquet or Feather table. Save it as CSV, or give read_recording the DataFrame.",
    rb"# Created by Octave|Octave-1-": "in Octave's own format. Save it with -v7.",
    rb"7z\xbc\xaf|Rar!\x1a|BZh\d1AY|\xfd7zXZ|.{257}ustar *\x00": "an archive. Unpack it first.",
    rb"\x89PNG|\xff\xd8\xff|%PDF-": "a picture or a PDF, and not data.",
    rb"\s*(\{\s*\"|\[\s*[\[{])": "JSON, which is not read. Save it as CSV.",
    rb"NEURALCD|NEURALSG|BRSMPGRP": "a Blackrock file of continuous signals. The spikes are in the .nev beside it.",
    rb"ABF[ 2].{0,4}[\x00\x3f]": "an Axon file of continuous signals. Detect its spikes first.",
}
#: Newer formats that are not read, each with its maker and the older format that is.
_NEWER = {".nex5": ("NeuroExplorer", ".nex"), ".pl2": ("Plexon", ".plx"), ".smrx": ("Spike2", ".smr")}
_BINARY = (".npy", ".npz", ".nwb", ".h5", ".nix", ".nex", ".plx", ".smr", ".nev", ".ntt", ".nse", ".nst")


def _start_of(path: Path) -> bytes:
    if path.is_symlink() and not path.exists():
        raise check.fail(str(path), "this link leads to no file. In a DataLad data set, run `datalad get`.")
    return read_bytes(path, 2**62, _START)


def refuse_stand_in(path: Path) -> None:
    """Refuse what only stands in for the file that its name promises."""
    start = _start_of(path)
    for pattern, problem in _STAND_INS.items():
        if re.match(pattern, start):
            raise check.fail(str(path), problem)


def _kind_of_zip(path: Path) -> str:
    try:
        with zipfile.ZipFile(path) as archive:
            names = archive.namelist()
    except Exception as error:  # zipfile has many, and all mean the same to a user
        raise check.fail(str(path), f"it is truncated or damaged ({error}). Fetch or save it again.") from None
    if "content.xml" in names:
        raise check.fail(str(path), "this is an OpenDocument sheet. Save it as .xlsx or CSV.")
    if any(name.endswith("data.pkl") for name in names):
        raise check.fail(str(path), "this is torch's pickle, which is never loaded. Save arrays with numpy.savez.")
    if path.suffix.lower() == ".xlsx" or "xl/workbook.xml" in names:
        return "xlsx"
    if path.suffix.lower() == ".npz" or all(name.endswith(".npy") for name in names):
        return "npz"
    raise check.fail(str(path), "this is a zip archive. Unpack it first.")


def format_of(path: Path) -> str:
    """A key of `_READ`, "npz", "xlsx" or "text". A format that is known and not read is refused by its name."""
    refuse_stand_in(path)
    start, suffix = _start_of(path), path.suffix.lower()
    for kind, pattern in _READ.items():
        if re.match(pattern, start, re.S):
            return _kind_of_zip(path) if kind == "zip" else kind
    for pattern, what in _NOT_READ.items():
        if re.match(pattern, start, re.S):
            raise check.fail(str(path), f"this is {what}")
    if suffix in _NEWER:
        maker, older = _NEWER[suffix]
        raise check.fail(str(path), f"{maker}'s {suffix} is not read. Export it as {older}, or its spikes as CSV.")
    if suffix in _BINARY:
        raise check.fail(str(path), f"it is damaged or misnamed: no {suffix} file begins with {start[:12]!r}.")
    if suffix == ".mat" and b"\0" in start:
        raise check.fail(str(path), "this is not a MATLAB file of version 5 or later. Save it with -v7.")
    return "text"
