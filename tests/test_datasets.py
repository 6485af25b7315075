import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.datasets import macrodata, nile

from skregime import datasets


def test_copies_equal_their_originals():
    assert_allclose(datasets.load_nile(), nile.load().data["volume"])
    assert_allclose(datasets.load_us_macro(), macrodata.load().data.iloc[:, 2:])


def test_gnp_has_the_mean_logarithm_that_sclove_reports():
    gnp, labels = datasets.load_gnp(return_labels=True)
    assert np.log10(gnp).mean() == pytest.approx(2.8522, abs=1e-4)
    assert (len(gnp), len(labels), set(labels)) == (146, 129, {0, 1, 2})


def test_default_states_last_fifty_rows():
    states = datasets.make_markov_switching_ar(100_000, random_state=0)[1]
    assert np.mean(np.diff(states) != 0) == pytest.approx(0.02, abs=0.002)
