import matplotlib.pyplot as plt
import pytest
from numpy.testing import assert_allclose

from skregime import plot
from skregime.datasets import load_nile
from tests.helpers import STEP_LABELS, known_model


@pytest.fixture
def ax():
    yield plt.subplots()[1]
    plt.close("all")


def test_regimes_are_shaded_where_they_hold(steps, ax):
    assert plot.plot_regimes(steps, STEP_LABELS, ax=ax) is ax
    [span] = ax.collections[1].get_paths()
    assert_allclose(span.get_extents().intervalx, [99.5, 199.5])


def test_probabilities_stack_to_one(ax):
    flow = load_nile() / 500
    plot.plot_state_proba(known_model().transform(flow), index=flow.index, ax=ax)
    assert ax.collections[-1].get_paths()[0].vertices[:, 1].max() == pytest.approx(1)


def test_a_forecast_follows_its_history(steps, ax):
    forecast = known_model().forecast(4, steps)
    history, mean = plot.plot_forecast(forecast, steps[-10:], ax=ax).lines
    assert history.get_xdata()[-1] + 1 == mean.get_xdata()[0] == 300
    assert_allclose(mean.get_ydata(), forecast.mean[:, 0])


def test_transitions_are_written_out(ax):
    texts = plot.plot_transitions(known_model(), ax=ax).texts
    assert [text.get_text() for text in texts] == ["0.90", "0.10", "0.20", "0.80"]
