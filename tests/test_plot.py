import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skregime import GapStateSelector, LavaCat, MarkovSwitchingAR, plot
from skregime.datasets import load_nile, load_us_macro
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


def test_a_history_of_another_channel_is_refused(ax):
    macro = load_us_macro()[["unemp", "infl"]]
    forecast = MarkovSwitchingAR(1).fit(macro).forecast(2)
    history = plot.plot_forecast(forecast, macro.to_numpy(), channel=1, ax=ax).lines[0]
    assert_allclose(history.get_ydata(), macro["infl"])
    with pytest.raises(ValueError, match="must hold the column 'unemp'"):
        plot.plot_forecast(forecast, macro["infl"], ax=ax)


def test_the_gap_plot_marks_the_choice(steps, ax):
    selector = GapStateSelector(max_states=3, random_state=0).fit(steps)
    observed, _, chosen = plot.plot_gap(selector, ax=ax).lines
    assert_allclose(observed.get_ydata(), selector.results_["observed"])
    assert chosen.get_xdata()[0] == 2


def test_transitions_are_written_out(ax):
    texts = plot.plot_transitions(known_model(), ax=ax).texts
    assert [text.get_text() for text in texts] == ["0.90", "0.10", "0.20", "0.80"]


def test_a_forecast_of_one_step_shows_its_interval(steps, ax):
    forecast = known_model().forecast(1, steps)
    [bar] = plot.plot_forecast(forecast, coverage=0.9, ax=ax).collections
    assert_allclose(bar.get_segments()[0][:, 1], np.ravel(forecast.interval(0.9)))


def test_the_sequences_of_a_panel_are_drawn_end_to_end(ax):
    X = pd.Series([1, 7, 2, 8], [list("abab"), [0, 0, 1, 1]])
    [line] = plot.plot_regimes(X, [0, 1, 0, 1], ax=ax).lines
    assert_allclose(line.get_xydata(), [[0, 1], [1, 2], [2, 7], [3, 8]])


@pytest.mark.parametrize("draw", [plot.plot_forecast, plot.plot_transitions])
def test_the_wrong_kind_of_object_is_refused(draw):
    with pytest.raises(ValueError, match=f"{draw.__name__} needs"):
        draw(LavaCat(n_particles=20, random_state=0).fit([0, 1, 1] * 9))


@pytest.mark.parametrize("name", ["_hidden", "$5 to $10", r"$\oops$"])
def test_names_appear_in_the_legend_as_they_are_written(steps, ax, name):
    X = pd.DataFrame({name: steps, "other": -steps})
    plot.plot_regimes(X, np.array([name, "high"])[STEP_LABELS], ax=ax)
    stacked = plot.plot_state_proba(X.abs())
    for own, expected in (ax, 2), (stacked, 1):
        own.figure.canvas.draw()
        texts = [
            text for text in own.get_legend().get_texts() if text.get_text() == name
        ]
        assert [text.get_parse_math() for text in texts] == [False] * expected


def test_diagnostics_show_the_residuals_and_their_autocorrelation(steps):
    model = MarkovSwitchingAR(1, order=0).fit(steps)
    (over_time, quantiles), (plain, squared) = plot.plot_diagnostics(model, steps)
    standard = (steps - steps.mean()) / steps.std()
    np.testing.assert_allclose(over_time.lines[0].get_ydata(), standard)
    np.testing.assert_allclose(quantiles.lines[-1].get_ydata(), np.sort(standard))
    for ax, values in (plain, standard), (squared, standard**2 - 1):
        first = ax.containers[0][0].get_height()
        assert first == pytest.approx(values[1:] @ values[:-1] / (values @ values))
    with pytest.raises(ValueError, match="four axes"):
        plot.plot_diagnostics(model, steps, ax=plain)
    plt.close("all")


def test_intervals_are_drawn_from_edge_to_edge(ax):
    plot.plot_regimes(np.arange(10.0), np.arange(10) // 5, intervals=[[3, 7]], ax=ax)
    assert ax.lines[-1].get_xdata().tolist() == [2.5, 6.5]
    with pytest.raises(ValueError, match="two positions from 0 to 9"):
        plot.plot_regimes(np.arange(10.0), np.zeros(10), intervals=[[3, 10]])
