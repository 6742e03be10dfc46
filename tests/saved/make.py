"""Write one small fit of each kind in the current format: python tests/saved/make.py

Run it once for each new format version. Folders of earlier versions never change.
"""

import json
import sys
import warnings
from pathlib import Path

import numpy as np

from lgnb_sm.storage.archive import FORMAT_VERSION


def main():
    here = Path(__file__).parent
    sys.path.insert(0, str(here.parent))
    from support import fit_kind, saved_kinds, simulate

    folder, data = here / f"v{FORMAT_VERSION}", simulate(0, 80)
    folder.mkdir()
    expected = {"new": data.head(3).to_dict("list")}
    for kind in saved_kinds(FORMAT_VERSION):
        with warnings.catch_warnings(action="ignore"):  # short chains keep the files small
            res = fit_kind(kind, data, {"draws": 40})
            res = res.model.fit("vb", draws=40) if res.method == "vb" else res
        res.save(folder / f"{kind}.lgnb")
        names = ("params", "bse", "fittedvalues", "pearson_chi2", "dic")
        expected[kind] = {name: np.ravel(getattr(res, name))[:20].tolist() for name in names}
        expected[kind]["predict"] = res.predict(data.head(3)).tolist()
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    main()
