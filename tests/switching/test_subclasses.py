"""What a subclass of an estimator may change."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skregime import MarkovSwitchingAR, MixtureAR
from skregime._hmm.chain import CHAINS
from skregime._hmm.chain.base import Chain
from skregime._hmm.emissions.noise.normal import Normal
from tests.helpers import known_model


@pytest.fixture(scope="module")
def X():
    return known_model().sample(300, random_state=0)[0]


class SymmetricChain(Chain):
    name = "symmetric"

    @classmethod
    def check_constraints(cls, constraints):
        if not constraints.allowed.all():
            raise ValueError("A symmetric chain takes no transition_mask.")

    def from_counts(self, constraints, moves, first):
        stay = np.trace(moves) / moves.sum()
        pooled = np.where(np.eye(2), stay, 1 - stay)
        return super().from_counts(constraints, pooled, first)


@pytest.fixture
def with_symmetric_chain(monkeypatch):
    monkeypatch.setitem(CHAINS, SymmetricChain.name, SymmetricChain)

    def derive(base):
        class Symmetric(base):
            def _list_options(self, columns, **changes):
                return super()._list_options(columns, chain="symmetric", **changes)

        return Symmetric

    return derive


@pytest.mark.parametrize("base", [MarkovSwitchingAR, MixtureAR])
def test_a_fit_keeps_to_the_chain_that_a_subclass_names(X, with_symmetric_chain, base):
    model = with_symmetric_chain(base)(order=0, random_state=0).fit(X)
    assert_allclose(model.transition_matrix_, model.transition_matrix_.T)


def test_a_chain_can_refuse_a_mask(X, with_symmetric_chain):
    model = with_symmetric_chain(MarkovSwitchingAR)(transition_mask=np.tri(2))
    with pytest.raises(ValueError, match="takes no transition_mask"):
        model.fit(X)


@pytest.mark.parametrize(
    "name", ["roles", "pooled", "allowed", "start", "n_channels", "n_features"]
)
def test_an_argument_may_have_the_name_of_a_derived_constraint(X, name):
    model = MarkovSwitchingAR(order=0, random_state=0)
    expected = model.fit(X).log_likelihood_
    setattr(model, name, "2020-01-01")  # as the constructor of a subclass would
    assert model.fit(X).log_likelihood_ == expected


def test_a_noise_with_a_kink_has_no_standard_errors(X, monkeypatch):
    monkeypatch.setattr(Normal, "is_smooth", False)
    table = MarkovSwitchingAR(order=0, random_state=0).fit(X).summary()
    assert table["std_error"].isna().all()
    assert set(table["note"]) == {"density not smooth"}
