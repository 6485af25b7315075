"""Time MarkovSwitchingAR beside hmmlearn, dynamax and statsmodels, on one thread.

Needs the `bench` extra. Run it on an idle machine.
"""

from common import medians, peak_memory, run_python, run_sections, seconds

# isort: split
import contextlib
import re
import signal
import tempfile
import time
from functools import partial
from pathlib import Path
from statistics import median
from threading import Timer

import numpy as np

from skregime import (
    GapStateSelector,
    LavaCat,
    MarkovSwitchingAR,
    ScloveSegmenter,
    ThreeStepSegmenter,
)
from skregime.datasets import make_markov_switching_ar

ROWS = 100_000
FEW, MANY = 3, 33


def simulate(n_rows, n_states=3, n_channels=1, order=2, seed=0):
    rng = np.random.default_rng(seed)
    identity = np.eye(n_channels)
    filters = np.resize([[0.8, -0.5], [-0.6, -0.7], [0.0, 0.6]], (n_states, 2))
    return make_markov_switching_ar(
        n_rows,
        intercept=rng.normal(scale=2, size=(n_states, n_channels)),
        coef=filters[:, :order, None, None] * identity,
        covariance=np.linspace(1, 2, n_states)[:, None, None] * identity,
        random_state=seed,
    )


def ours(X, states, order, n_iter, **options):
    start = MarkovSwitchingAR(states.max() + 1, order=order, init=states, tol=0)
    return partial(start.set_params(max_iter=n_iter, **options).fit, X)


def hmmlearn(X, states, order, n_iter):
    from hmmlearn.hmm import GaussianHMM

    n_states = states.max() + 1

    def fit():
        model = GaussianHMM(n_states, "full", n_iter=n_iter, tol=-np.inf)
        model.set_params(implementation="scaling", init_params="st", random_state=0)
        model.means_ = np.array([X[states == k].mean(axis=0) for k in range(n_states)])
        model.covars_ = np.tile(np.eye(X.shape[1]), (n_states, 1, 1))
        model.fit(X)

    return fit


def dynamax(X, states, order, n_iter):
    import jax
    from dynamax.hidden_markov_model import LinearAutoregressiveHMM

    model = LinearAutoregressiveHMM(int(states.max()) + 1, X.shape[1], num_lags=order)
    emissions = jax.numpy.asarray(X)  # float32, its default and its fastest
    inputs = jax.jit(model.compute_inputs)(emissions)
    start, props = model.initialize(method="kmeans", emissions=emissions)

    @jax.jit
    def fit(params, emissions, inputs):
        return model.fit_em(params, props, emissions, inputs, n_iter, verbose=False)

    return lambda: jax.block_until_ready(fit(start, emissions, inputs))


def nanoseconds(*runs, repeats=5):
    """Time per row and iteration: a long fit less a short one, so set-up cancels."""
    fits = [make(*data, n_iter) for make, *data in runs for n_iter in (FEW, MANY)]
    times = np.reshape(medians(*fits, repeats=repeats), (-1, 2))
    rows = np.array([len(run[1]) for run in runs])
    return 1e9 * (times[:, 1] - times[:, 0]) / (MANY - FEW) / rows


def iteration():
    """One EM iteration at 100,000 rows."""
    for n_states, n_channels in (3, 1), (8, 6):
        for peer, order in (hmmlearn, 0), (dynamax, 2):
            data = *simulate(ROWS, n_states, n_channels, order), order
            own, other = nanoseconds((ours, *data), (peer, *data))
            print(
                f"{n_states} states, {n_channels} channels, order {order}: {own:.0f} "
                f"ns a row, {peer.__name__} {other:.0f} ns, {other / own:.1f} times"
            )


def families():
    """An iteration with Student-t noise, Poisson counts or many channels."""
    from hmmlearn.hmm import PoissonHMM

    def poisson_peer(X, states, order, n_iter):
        def fit():
            model = PoissonHMM(3, n_iter=n_iter, tol=-np.inf, implementation="scaling")
            model.set_params(init_params="st", random_state=0)
            model.lambdas_ = np.array([X[states == k].mean(axis=0) for k in range(3)])
            model.fit(X)

        return fit

    for n_states, n_channels in (3, 1), (8, 6):
        data = *simulate(ROWS, n_states, n_channels), 2
        normal, student = nanoseconds(
            (ours, *data), (partial(ours, family="student"), *data)
        )
        print(
            f"{n_states} states, {n_channels} channels: Student-t {student:.0f} ns, "
            f"{student / normal:.1f} Gaussian iterations"
        )
    states = simulate(ROWS)[1]
    data = (
        np.random.default_rng(0).poisson(np.array([[2], [6], [15]])[states]),
        states,
        0,
    )
    own, other = nanoseconds(
        (partial(ours, family="poisson"), *data), (poisson_peer, *data)
    )
    print(
        f"Poisson: {own:.0f} ns a row, hmmlearn {other:.0f} ns, {other / own:.1f} times"
    )
    diagonal = partial(ours, covariance_type="diag", coef_structure="diagonal")
    X, states = simulate(2000, order=1)
    wide = [
        X + np.random.default_rng(0).normal(size=(2000, width)) for width in (100, 1000)
    ]
    narrow, broad = nanoseconds(
        *((diagonal, own, states, 1) for own in wide), repeats=3
    )
    print(f"diagonal, 1,000 channels against 100: {broad / narrow:.1f} times the time")


def whole_fit():
    """A default fit of 3,000 rows at order 2, on five series."""
    from statsmodels.tsa.api import MarkovRegression

    ratios = []
    for seed in range(5):
        x = simulate(3000, seed=seed)[0][:, 0]
        model = MarkovSwitchingAR(3, order=2, random_state=0)
        [own] = medians(partial(model.fit, x))
        lags, fits = np.column_stack([x[1:-1], x[:-2]]), []
        peer = MarkovRegression(x[2:], 3, exog=lags, switching_variance=True)
        other = seconds(lambda peer=peer, fits=fits: fits.append(peer.fit()))
        ratios.append(other / own)
        print(
            f"{1e3 * own:.0f} ms, log-likelihood {model.log_likelihood_:.3f}; "
            f"statsmodels {other:.1f} s, {fits[0].llf:.3f}; {ratios[-1]:.0f} times"
        )
    print(f"median: {median(ratios):.0f} times")


def hamilton():
    """Hamilton's AR(4) in mean form."""
    from statsmodels.tsa.api import MarkovAutoregression
    from statsmodels.tsa.regime_switching.tests.test_markov_autoregression import rgnp

    model = MarkovSwitchingAR(
        order=4, form="mean", switching=("intercept",), random_state=0
    )
    peer = MarkovAutoregression(rgnp, k_regimes=2, order=4, switching_ar=False)
    own, other = medians(lambda: model.fit(rgnp).summary(), peer.fit)
    print(
        f"{own:.3f} s with errors; statsmodels {other:.2f} s; {other / own:.1f} times"
    )


def threads():
    """The restarts of a default fit on two threads."""
    for n_rows in 3000, ROWS, 10 * ROWS:
        X = simulate(n_rows)[0]
        make = partial(MarkovSwitchingAR, 3, order=2, random_state=0)
        one, two = medians(*(partial(make(n_jobs=n).fit, X) for n in (1, 2)), repeats=9)
        print(f"{n_rows} rows: {one:.3f} s, then {two:.3f} s, {one / two:.2f} times")


def scaling():
    """Growth with the number of rows."""
    sizes = [ROWS // 10, ROWS, 10 * ROWS]
    costs = nanoseconds(*((ours, *simulate(size), 2) for size in sizes), repeats=9)
    for size, before, after in zip(sizes[1:], costs, costs[1:], strict=False):
        print(f"to {size:,} rows: {10 * after / before:.1f} times per iteration")
    peak = peak_memory(
        "from skregime import MarkovSwitchingAR, datasets\n"
        "X = datasets.make_markov_switching_ar(10_000_000, random_state=0)[0]\n"
        "MarkovSwitchingAR(3, order=2, random_state=0).fit(X)"
    )
    print(f"a default fit of 10 million rows: {peak:.2f} GB at the peak")


def start_up():
    """A new process that imports and fits 300 rows."""
    code = (
        "import numpy, skregime\n"
        "x = numpy.random.default_rng(0).normal(numpy.repeat([0, 3, 6], 100))\n"
        "skregime.MarkovSwitchingAR(3).fit(x)"
    )

    def cold():
        with tempfile.TemporaryDirectory() as cache:
            run_python(code, NUMBA_CACHE_DIR=cache)

    bare = partial(run_python, "import sklearn.cluster")
    base, warm, first = medians(bare, partial(run_python, code), cold, repeats=3)
    print(f"import sklearn.cluster: {base:.2f} s")
    print(f"warm cache: {warm / base:.2f} times; cold: {first / base:.1f} times")


def first_use():
    """The README's Python example, with an empty kernel cache and with a warm one."""
    readme = (Path(__file__).parents[2] / "README.md").read_text(encoding="utf-8")
    code = re.findall(r"```python\n(.*?)```", readme, re.DOTALL)[0]

    def cold_then_warm():
        with tempfile.TemporaryDirectory() as cache, contextlib.chdir(cache):
            run = partial(run_python, code, NUMBA_CACHE_DIR=cache, MPLBACKEND="Agg")
            return seconds(run), seconds(run)

    cold, warm = np.median([cold_then_warm() for _ in range(3)], axis=0)
    print(f"empty cache: {cold:.1f} s; warm: {warm:.1f} s")


def interrupt():
    """The longest wait after Ctrl-C, sent at five moments of a million-row fit."""
    X, labels = simulate(10 * ROWS)
    for model, data in [
        (MarkovSwitchingAR(6, order=2, n_jobs=2), X),
        (MarkovSwitchingAR(order=2, form="mean"), X),
        (ScloveSegmenter(6, n_init=100), X),
        (GapStateSelector(n_jobs=2), X),
        (ThreeStepSegmenter(8, n_change_points=50), X),
        (LavaCat(), labels),
    ]:
        model.fit(data[:3000])  # compile
        waits = []
        for delay in 0.2, 0.7, 1.3, 2.1, 3.4:
            start = time.perf_counter()
            timer = Timer(delay, signal.raise_signal, [signal.SIGINT])
            try:
                timer.start()
                model.fit(data)
                timer.cancel()
            except KeyboardInterrupt:
                waits.append(time.perf_counter() - start - delay)
        print(f"{model}: {max(waits):.2f} s")


if __name__ == "__main__":
    sections = [
        iteration,
        families,
        whole_fit,
        hamilton,
        threads,
        scaling,
        start_up,
        first_use,
    ]
    run_sections(__doc__, [*sections, interrupt])
