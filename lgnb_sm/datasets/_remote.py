"""The two data sets of the LGNB paper, which come from its authors' archive."""

from __future__ import annotations

import io
import os
import zipfile
from pathlib import Path

import pandas as pd

URL = "https://mingyuanzhou.github.io/Softwares/LGNB_Regression_v0.zip"
SHA256 = "37887b2cfe3e2fa15a68c465387e78a3b56089f4e387b983e8ac0526df4ff2f8"
FILES = {"nascar": "race7579.dat.txt", "motorins": "T68.1.txt"}
_FOLDER = "LGNB_Regression_v0"
_ARCHIVE = f"{_FOLDER}.zip"
_ROWS = {"nascar": 151, "motorins": 315}


def _races(content: bytes) -> pd.DataFrame:
    names = {0: "race", 1: "year", 3: "drivers", 4: "trklen", 5: "laps", 6: "road"}
    names |= {8: "leadchanges", 9: "track"}
    table = pd.read_csv(io.BytesIO(content), sep=r"\s+", header=None, usecols=list(names))
    return table.rename(columns=names)


def _claims(content: bytes) -> pd.DataFrame:
    table = pd.read_csv(io.BytesIO(content), sep=r"\s+", header=None, usecols=[3, 4, 5])
    table = table[table[3] // 100 % 10 == 1].reset_index(drop=True)  # zone 1
    code = table[3]
    factors = {"Kilometres": code // 1000, "Bonus": code // 10 % 10, "Make": code % 10}
    return pd.DataFrame(factors | {"Insured": table[4], "Claims": table[5]})


def _locate(name: str) -> Path:
    """A file that holds the data, downloaded if there is none."""
    import pooch

    folder = Path(os.environ.get("LGNB_SM_DATA") or pooch.os_cache("lgnb_sm")).expanduser()
    unpacked = [folder / part / FILES[name] for part in ("", _FOLDER, "authors")]
    for path in [*unpacked, folder / f"{name}.csv", folder / _ARCHIVE]:
        if path.is_file():
            return path
    try:
        downloader = pooch.HTTPDownloader(timeout=30)
        return Path(pooch.retrieve(URL, SHA256, _ARCHIVE, folder, downloader=downloader))
    except (OSError, ValueError) as error:
        raise OSError(
            f"Could not download the {name!r} data ({type(error).__name__}). Fetch {URL} "
            f"(SHA-256 {SHA256}) yourself and put it, or its file {FILES[name]}, in {folder}, or "
            "in any folder that you name in the environment variable LGNB_SM_DATA."
        ) from error


def load(name: str) -> pd.DataFrame:
    path, parse = _locate(name), _races if name == "nascar" else _claims
    try:
        if path.suffix == ".zip":
            with zipfile.ZipFile(path) as archive:
                table = parse(archive.read(f"{_FOLDER}/{FILES[name]}"))
        else:
            table = pd.read_csv(path) if path.suffix == ".csv" else parse(path.read_bytes())
        if len(table) != _ROWS[name] or table.isna().any(axis=None):
            raise ValueError(f"it should have {_ROWS[name]} complete rows")
    except (zipfile.BadZipFile, KeyError, TypeError, ValueError) as error:
        raise OSError(f"{path} is damaged ({error}). Delete it, and fetch {URL} again.") from error
    return table
