"""Write one small fit of each kind in the current format: python tests/saved/make.py

Run it once for each new format version. Folders of earlier versions never change.
"""

import json
import sys
import warnings
from pathlib import Path

import numpy as np

import lgnb_sm
import lgnb_sm.formula.api as smf
from lgnb_sm.storage.archive import FORMAT_VERSION


def main():
    here = Path(__file__).parent
    sys.path.insert(0, str(here.parent))
    from support import TABLE_KINDS, fit_kind, saved_kinds, simulate

    folder, data = here / f"v{FORMAT_VERSION}", simulate(0, 80)
    data = data.assign(z=data.x + np.cos(data.index), most=data.y + 2 * (data.g == 0))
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
    mites = lgnb_sm.datasets.load("soil_mites")
    tables = {
        "outcomes": smf.mvlgnb("SUCT + ONOV ~ water", mites).fit("mle"),
        "factorization": lgnb_sm.factorize(mites.iloc[:30, :8], rank=1, seed=1),
    }
    for kind, res in tables.items():
        res.save(folder / f"{kind}.lgnb")
        expected[kind] = {n: np.ravel(getattr(res, n))[:20].tolist() for n in TABLE_KINDS[kind]}
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    main()
