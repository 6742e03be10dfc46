import json
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import ROOT, TABLE_KINDS, fit_kind, saved_kinds, simulate

import lgnb_sm
import lgnb_sm.formula.api as smf
from lgnb_sm.storage import archive

pytestmark = pytest.mark.core

DATA = simulate(0, 120).assign(secret="confidential")
SAVED = ROOT / "tests" / "saved"


@pytest.mark.parametrize(
    ("version", "kind"),
    [(v, kind) for v in range(1, archive.FORMAT_VERSION + 1) for kind in saved_kinds(v)],
)
def test_fits_saved_in_every_format_still_open(version, kind):
    folder = SAVED / f"v{version}"
    res, known = (
        lgnb_sm.load(folder / f"{kind}.lgnb"),
        json.loads((folder / "expected.json").read_text()),
    )
    new = pd.DataFrame(known["new"])
    for name in ("params", "bse", "fittedvalues", "pearson_chi2", "dic"):
        assert_allclose(np.ravel(getattr(res, name))[:20], known[kind][name], rtol=1e-6)
    assert_allclose(res.predict(new), known[kind]["predict"], rtol=1e-6)
    assert "f[T.b]" in str(res.summary()) and np.isfinite(res.get_margeff().margeff).all()
    if version > 2 and kind in saved_kinds(2):  # an earlier version's file tries its model
        return
    assert res.model.fit("mh" if version == 1 else res.method, seed=1).nobs == res.nobs


@pytest.mark.parametrize("version", range(2, archive.FORMAT_VERSION + 1))
@pytest.mark.parametrize("kind", TABLE_KINDS)
def test_saved_fits_to_tables_still_open(version, kind):
    folder = SAVED / f"v{version}"
    res = lgnb_sm.load(folder / f"{kind}.lgnb")
    for name, known in json.loads((folder / "expected.json").read_text())[kind].items():
        assert_allclose(np.ravel(getattr(res, name))[:20], known, rtol=1e-6)
    assert "Results" in str(res.summary())


def test_a_new_process_gives_the_same_summary_and_predictions(tmp_path):
    res = fit_kind("lgnb_gibbs", DATA)
    res.save(tmp_path / "fit")
    DATA.to_pickle(tmp_path / "rows")
    code = "import lgnb_sm, pandas; r = lgnb_sm.load('fit')\n"
    code += "print(r.summary(), r.predict(pandas.read_pickle('rows')).sum())"
    output = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    assert output.stdout == f"{res.summary()} {res.predict(DATA).sum()}\n"
    with zipfile.ZipFile(tmp_path / "fit") as file:
        content = b"".join(map(file.read, file.namelist()))
    assert not any(word in content for word in (b"confidential", b"secret", b"lgnb_sm."))


@pytest.mark.parametrize("remove_data", [False, True])
def test_transforms_keep_their_state(tmp_path, remove_data):
    knots = [0.0]  # noqa: F841 (used by the formula)
    formula = "y ~ bs(x, knots=knots) + center(np.log(e)) + C(f, Treatment('b')) + C(g) + band"
    data = DATA.assign(band=pd.cut(DATA.e, 3))
    res = smf.negativebinomial(formula, data).fit()
    res.save(tmp_path / "fit", remove_data=remove_data)
    loaded = lgnb_sm.load(tmp_path / "fit", namespace={})
    assert_allclose(loaded.predict(data.head(3)), res.fittedvalues.head(3))
    assert str(loaded.summary()) == str(res.summary())


def test_remove_data_keeps_the_summary_and_spares_other_fits():
    model = smf.negativebinomial("y ~ x + f", DATA, exposure="e")
    res, other = model.fit(), model.fit()
    res.remove_data()
    assert str(res.summary()) == str(other.summary()) and res.model.endog is None
    assert_allclose(res.predict(DATA), other.fittedvalues)
    assert "AIC" in str(lgnb_sm.compare([res, other]))
    with pytest.raises(ValueError, match="remove_data"):
        res.predict()


def test_a_users_function_is_asked_for(tmp_path):
    def bent(x):
        return np.tanh(x)

    res = smf.poisson("y ~ bent(x)", DATA).fit()
    res.save(tmp_path / "fit")
    assert_allclose(lgnb_sm.load(tmp_path / "fit").predict(DATA), res.fittedvalues)
    bare = lgnb_sm.load(tmp_path / "fit", namespace={})
    assert_allclose(bare.predict(), res.fittedvalues)
    with pytest.raises(ValueError, match=r"'bent'.*namespace="):
        bare.predict(DATA)


def test_damaged_newer_and_interrupted_files(tmp_path, monkeypatch):
    res, path = fit_kind("poisson", DATA), tmp_path / "fit"
    with monkeypatch.context() as patch:
        patch.setattr(archive, "FORMAT_VERSION", 99)
        res.save(path)
    with pytest.raises(ValueError, match=r"format version 99.*upgrade"):
        lgnb_sm.load(path)
    res.save(path)
    whole = path.read_bytes()

    def full_disk(*args, **kwargs):
        raise OSError("No space left")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(np.lib.format, "write_array", full_disk)
        res.save(path)
    assert list(tmp_path.iterdir()) == [path] and path.read_bytes() == whole
    for length in (0, 50, len(whole) - 10):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="truncated"):
            lgnb_sm.load(path)
