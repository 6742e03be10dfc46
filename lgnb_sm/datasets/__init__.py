"""Example data.

======================== ==== ==========================================================
Name                     Rows Source
======================== ==== ==========================================================
biochemists              915  Long (1990), as in R's pscl
red_mites                150  Bliss and Fisher (1953)
epilepsy                 236  Thall and Vail (1990), as in R's MASS
nc_sids, nc_sids_edges   100  Cressie and Read (1985), as in R's spData
nc_sids_edges_islands         Cressie and Chan (1989), as in R's spData
owls                     599  Roulin and Bersier (2007), as in R's glmmTMB
coal                     112  Mining disasters by year, Jarrett (1979), as in R's boot
soil_mites               70   Borcard and Legendre (1994), as in R's vegan
fatalities               336  US road deaths, Ruhm (1996), as in R's AER
nascar                   151  Larry Winner's race data, 1975-79; downloaded
motorins                 315  Andrews and Herzberg, table 68.1, zone 1; downloaded
======================== ==== ==========================================================
"""

from __future__ import annotations

from importlib import resources

import numpy as np
import pandas as pd

from lgnb_sm.datasets import _remote

_SHIPPED = (
    "biochemists",
    "epilepsy",
    "nc_sids",
    "nc_sids_edges",
    "nc_sids_edges_islands",
    "owls",
    "coal",
    "soil_mites",
    "fatalities",
)
_LEAVES_BY_MITES = (70, 38, 17, 10, 9, 3, 2, 1)

#: The names that :func:`load` takes.
NAMES = (*_SHIPPED, "red_mites", *_remote.FILES)


def load(name: str) -> pd.DataFrame:
    """A data set by name.

    ``nascar`` and ``motorins`` are read from the folder in the environment variable
    ``LGNB_SM_DATA`` if they are there, and are otherwise downloaded once.

    Examples
    --------
    >>> load("red_mites")["mites"].size
    150
    """
    if name not in NAMES:
        raise ValueError(f"There is no data set {name!r}. Choose from {', '.join(NAMES)}.")
    if name == "red_mites":
        return pd.DataFrame(
            {"mites": np.repeat(np.arange(len(_LEAVES_BY_MITES)), _LEAVES_BY_MITES)}
        )
    if name in _remote.FILES:
        return _remote.load(name)
    with resources.files(__name__).joinpath(f"{name}.csv").open("rb") as stream:
        return pd.read_csv(stream)
