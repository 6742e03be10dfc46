"""A flag counts as a number, except where it would be taken for a switch."""

import numpy as np
import pytest
from support import simulate

import lgnb_sm
import lgnb_sm.formula.api as smf


def test_a_seed_of_true_is_a_seed_of_one():
    model = smf.poisson("y ~ x", simulate(0, 60))
    first, second = (model.fit("mh", seed=seed, progress=False) for seed in (True, 1))
    assert first.params.equals(second.params)


@pytest.mark.parametrize("flag", [True, False])
def test_a_rank_is_no_flag(flag):
    with pytest.raises(ValueError, match="rank must be a whole number"):
        lgnb_sm.factorize(np.arange(20).reshape(5, 4), flag)
    with pytest.raises(ValueError, match="rank must be a whole number"):
        smf.mvlgnb("y + z ~ x", simulate(0, 60).assign(z=np.arange(60) % 4), rank=flag)


def test_a_bootstrap_can_be_switched_off_but_not_on():
    data = simulate(0, 60)
    large, small = (kind("y ~ x", data).fit() for kind in (smf.negativebinomial, smf.poisson))
    assert large.lr_test(small, bootstrap=False).pvalue == large.lr_test(small).pvalue
    with pytest.raises(ValueError, match="number of data sets"):
        large.lr_test(small, bootstrap=True)
