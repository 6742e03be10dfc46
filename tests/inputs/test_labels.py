"""A label finds its level in any type, and a row without one costs no other row."""

import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import lgnb_sm
import lgnb_sm.formula.api as smf
from lgnb_sm.inputs.labels import index_of, positions

pytestmark = pytest.mark.core

RNG = np.random.default_rng(0)
G, T = np.divmod(np.arange(72), 12)
X = RNG.normal(size=72)
DATA = pd.DataFrame({"g": G, "t": T, "h": T % 2, "x": X})
DATA["y"] = RNG.poisson(np.exp(1.5 + 0.3 * X + np.sin(2 * G) + 0.5 * np.sin(T / 2 + G)))
CHAIN = {g: [other for other in (g - 1, g + 1) if 0 <= other < 6] for g in range(6)}
MODELS = {
    "factor": ("y ~ x + C(g)", {}),
    "random": ("y ~ x + (1 | g)", {}),
    "nested": ("y ~ x + (1 | g:h)", {}),
    "groups": ("y ~ x", {"groups": "g"}),
    "absorbed": ("y ~ x | g", {}),
    "series": ("y ~ x + ar1(t | g)", {}),
    "map": ("y ~ x", {"spatial": lgnb_sm.CAR(CHAIN, "g")}),
}
TYPES = [
    lambda g: g,
    lambda g: g.astype(float),
    lambda g: g.astype(str),
    lambda g: g.astype(float).astype(str),
    lambda g: g.astype("category"),
]


def fitted(name, data=DATA):
    formula, options = MODELS[name]
    return smf.poisson(formula, data, **options).fit("mle")


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("own", [1, 2])
def test_a_label_finds_its_level_in_any_type(name, own):
    res = fitted(name, DATA.assign(g=TYPES[own](DATA.g)))
    for j, retyped in enumerate(TYPES):
        if (own, j) != (2, 3):  # "3" and "3.0" are two texts
            assert_allclose(res.predict(DATA.assign(g=retyped(DATA.g))), res.fittedvalues)
    mixed = DATA.assign(g=[str(g) if g % 2 else g for g in G])
    assert_allclose(res.predict(mixed), res.fittedvalues)


@given(st.lists(st.integers(-(2**70), 2**70), min_size=2, max_size=6, unique=True))
def test_whole_numbers_of_any_size_match_their_text_and_no_other(numbers):
    expected = [*range(len(numbers) - 1), -1]
    texts = list(map(str, numbers))
    assert positions(index_of(numbers[:-1]), texts).tolist() == expected
    assert positions(index_of(texts[:-1]), numbers).tolist() == expected


def test_a_label_that_resembles_a_level_is_new_and_says_so():
    res = fitted("random", DATA.assign(g=DATA.g.astype(str)))
    with pytest.warns(UserWarning, match=r"'3\.0' match no single level.*'3'"):
        found = res.predict(DATA.head(1).assign(g="3.0"))
    assert_allclose(found, res.predict(DATA.head(1).assign(g="new")))


def test_a_map_may_spell_its_keys_and_neighbours_differently():
    as_json = {str(area): others for area, others in CHAIN.items()}
    res = smf.poisson("y ~ x", DATA, spatial=lgnb_sm.CAR(as_json, "g")).fit("mle")
    assert_allclose(res.params, fitted("map").params)


@pytest.mark.parametrize("name", ["random", "nested", "groups", "series"])
@pytest.mark.parametrize("effects", ["marginal", "zero"])
def test_effects_that_are_set_aside_need_no_label(name, effects):
    res = fitted(name)
    expected = res.predict(effects=effects)
    for rows in (DATA[["x"]], DATA.assign(g=np.nan), DATA.assign(g=DATA.g.where(DATA.x > 0))):
        assert_allclose(res.predict(rows, effects=effects), expected)


@pytest.mark.parametrize("term", ["C(g)", "f", "x:f", "C(g // 2)", "C(f.str.upper())", "map"])
def test_an_unseen_level_costs_one_row(term):
    data = DATA.assign(f=np.array(list("abcdef"))[G])
    res = fitted("map") if term == "map" else smf.poisson(f"y ~ {term}", data).fit()
    rows = data.iloc[[0, 30, 60]].assign(g=[0, 77, 5], f=["a", "z", "f"])
    with pytest.raises(ValueError, match=r"77|38|'z'|'Z'"):
        res.predict(rows)
    res.save(stream := io.BytesIO())
    expected = res.fittedvalues[rows.index] * [1, np.nan, 1]
    for fit in (res, lgnb_sm.load(io.BytesIO(stream.getvalue()))):
        assert_allclose(fit.predict(rows, unseen="nan"), expected)
    assert_allclose(res.get_prediction(rows, unseen="nan").predicted, expected)
    assert res.simulate(rows, seed=0, unseen="nan").isna().tolist() == [False, True, False]
    assert res.predict(rows.iloc[[1]], unseen="nan").isna().all()
    with pytest.raises(ValueError, match="unseen must be one of"):
        res.predict(rows, unseen="drop")
