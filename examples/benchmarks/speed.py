"""Time MarkovSwitchingAR beside hmmlearn, dynamax and statsmodels, on one thread.

Needs the `bench` extra. Run it on an idle machine. To see what a change does, put
another version of the package in `--release FOLDER`. The sections `selection` and
`first_use` then time that too.
"""

from common import medians, peak_memory, run_python, run_sections, seconds

# isort: split
import contextlib
import os
import re
import signal
import tempfile
import time
from functools import partial
from pathlib import Path
from statistics import median
from threading import Thread, Timer

import numba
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


def iteration(release):
    """One EM iteration at 100,000 rows."""
    for n_states, n_channels in (3, 1), (8, 6):
        for peer, order in (hmmlearn, 0), (dynamax, 2):
            data = *simulate(ROWS, n_states, n_channels, order), order
            own, other = nanoseconds((ours, *data), (peer, *data))
            print(
                f"{n_states} states, {n_channels} channels, order {order}: {own:.0f} "
                f"ns a row, {peer.__name__} {other:.0f} ns, {other / own:.1f} times"
            )


def families(release):
    """An iteration with Student-t or mixture noise, counts or many channels."""
    from hmmlearn.hmm import GMMHMM, PoissonHMM

    def mixture_peer(X, states, order, n_iter):
        def fit():
            model = GMMHMM(3, 2, n_iter=n_iter, tol=-np.inf, implementation="scaling")
            model.set_params(init_params="stw", random_state=0)
            means = np.array([X[states == k].mean(axis=0) for k in range(3)])
            model.means_ = means[:, None] + [[-0.5], [0.5]]
            model.covars_ = np.ones((3, 2, 1))
            model.fit(X)

        return fit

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
    data = *simulate(ROWS, order=0), 0
    own, other = nanoseconds(
        (partial(ours, n_components=2), *data), (mixture_peer, *data), repeats=3
    )
    print(f"mixture: {own:.0f} ns, hmmlearn {other:.0f} ns, {other / own:.1f} times")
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


def whole_fit(release):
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


def hamilton(release):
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


def make_peer(n_states, covariance_type="full", **options):
    from hmmlearn.hmm import GaussianHMM

    options |= {"implementation": "scaling", "random_state": 0}
    return GaussianHMM(n_states, covariance_type, **options)


def repeat(function, count):
    for _ in range(count):
        function()


def compare(label, own, *others, count=1, repeats=15):
    """Print our time beside that of the quickest of some calls of hmmlearn."""
    calls = [partial(repeat, call, count) for call in (own, *others)]
    own, *others = np.divide(medians(*calls, repeats=repeats), count / 1e3)
    print(
        f"{label}: {own:.3f} ms, hmmlearn {min(others):.3f} ms, "
        f"{min(others) / own:.1f} times"
    )


@numba.njit
def bare_forward(densities, matrix):
    """The forward recursion of three states, on densities that are given."""
    a = b = c = 1.0
    total = 0.0
    for t in range(len(densities)):
        first = a * matrix[0, 0] + b * matrix[1, 0] + c * matrix[2, 0]
        second = a * matrix[0, 1] + b * matrix[1, 1] + c * matrix[2, 1]
        c = (a * matrix[0, 2] + b * matrix[1, 2] + c * matrix[2, 2]) * densities[t, 2]
        a = first * densities[t, 0]
        b = second * densities[t, 1]
        if a + b + c < 1e-30:
            total -= np.log(1e30)
            a *= 1e30
            b *= 1e30
            c *= 1e30
    return total + np.log(a + b + c)


def calls(release):
    """Whole calls of a fitted model, against hmmlearn's quicker kind of covariance."""
    # Once glibc has freed a large block it reuses memory, as in a long-running program.
    # Before that, page faults slow hmmlearn down more than they do us.
    np.ones(4_000_000)
    X = simulate(ROWS, order=0)[0]
    model = MarkovSwitchingAR(3, order=0, random_state=0).fit(X[:3000])
    peers = [make_peer(3, kind).fit(X[:3000]) for kind in ("diag", "full")]
    for n_rows, count in (ROWS, 1), (50, 100):
        for name in "score", "predict", "predict_proba":
            own = [partial(getattr(each, name), X[:n_rows]) for each in (model, *peers)]
            compare(f"{name}, {n_rows:,} rows", *own, count=count)
    densities = np.random.default_rng(0).uniform(0.1, 1, (ROWS, 3))
    [bare] = medians(partial(bare_forward, densities, model.transition_matrix_))
    print(f"a bare forward recursion, {ROWS:,} rows: {1e3 * bare:.3f} ms")


def small_fit(release):
    """A default fit of 300 rows, against one start of hmmlearn, on twenty series."""
    times = []
    for seed in range(20):
        X = simulate(300, order=0, seed=seed)[0]
        model = MarkovSwitchingAR(3, order=0, random_state=0)
        peers = [lambda n=n, X=X: make_peer(3, n_iter=n).fit(X) for n in (100, 10)]
        times.append(medians(partial(model.fit, X), *peers))
    own, *others = np.transpose(times)
    print(f"ours: {1e3 * median(own):.1f} ms")
    for label, other in zip(
        ("to convergence", "for its default 10 iterations"), others, strict=True
    ):
        print(
            f"hmmlearn {label}: {1e3 * median(other):.1f} ms, "
            f"{median(other / own):.1f} times"
        )


def large(release):
    """Many short sequences, and many states."""
    for label, n_states, lengths in [
        ("10,000 sequences of 50 rows", 3, np.full(10_000, 50)),
        ("32 states, 20,000 rows", 32, np.array([20_000])),
    ]:
        X, states = simulate(lengths.sum(), n_states, order=0)
        groups = (
            np.repeat(np.arange(len(lengths)), lengths) if len(lengths) > 1 else None
        )
        model = MarkovSwitchingAR(n_states, order=0, init=states, max_iter=10, tol=0)
        peer = make_peer(n_states, "diag", tol=-np.inf, init_params="")

        def fit_peer(X, lengths, peer=peer, n_states=n_states, states=states):
            peer.means_ = np.array([X[states == k].mean(0) for k in range(n_states)])
            peer.covars_, peer.startprob_ = (
                np.ones((n_states, 1)),
                np.ones(n_states) / n_states,
            )
            peer.transmat_ = 0.9 * np.eye(n_states) + 0.1 / n_states
            peer.fit(X, lengths)

        own = partial(model.fit, X, groups=groups)
        compare(
            f"{label}, ten iterations", own, partial(fit_peer, X, lengths), repeats=3
        )
        for name in "score", "predict", "predict_proba":
            own = partial(getattr(model, name), X, groups=groups)
            compare(
                f"  {name}", own, partial(getattr(peer, name), X, lengths), repeats=5
            )


@numba.njit(nogil=True)
def bare_loop(n_steps):
    value = 0.5
    for _ in range(n_steps):
        value *= 3.9 * (1 - value)
    return value


def bare_loop_on_two_threads(n_steps):
    other = Thread(target=bare_loop, args=[n_steps // 2])
    other.start()
    bare_loop(n_steps // 2)
    other.join()


def threads(release):
    """The restarts of a default fit on two threads, beside a bare compiled loop."""
    for n_rows in 3000, ROWS, 10 * ROWS:
        X = simulate(n_rows)[0]
        make = partial(MarkovSwitchingAR, 3, order=2, random_state=0)
        fits = [partial(make(n_jobs=n).fit, X) for n in (1, 2)]
        loops = [
            partial(own, 20_000_000) for own in (bare_loop, bare_loop_on_two_threads)
        ]
        one, two, *bare = medians(*fits, *loops, repeats=15)
        print(
            f"{n_rows} rows: {one:.3f} s, then {two:.3f} s, {one / two:.2f} times; "
            f"the bare loop {bare[0] / bare[1]:.2f} times"
        )


def long_forecast(release):
    """Exact 90% intervals for 2,000 steps, against those of 10,000 simulated paths."""
    model = MarkovSwitchingAR(3, order=2, random_state=0).fit(simulate(2000)[0])
    forecast = model.forecast(2000)
    own, other = medians(
        lambda: model.forecast(2000).interval(0.9),
        lambda: np.quantile(forecast.sample(10_000), [0.05, 0.95], axis=0),
    )
    print(f"{own:.3f} s; by simulation {other:.2f} s, {other / own:.1f} times")


def list_versions(release):
    """Return the folder of each version to time, by its name."""
    if release and not Path(release, "skregime").is_dir():
        raise SystemExit(f"{release} holds no package skregime.")
    return {"installed": None} | ({"release": release} if release else {})


def run_version(code, folder=None, **environment):
    """Run code in a new process, with the package in a folder if one is given."""
    setting = f"import sys; sys.path.insert(0, {str(folder)!r})\n" if folder else ""
    return run_python(setting + code, **environment)


def selection(release):
    """A selection on 1,000 rows of order 2, on five series."""
    versions = list_versions(release)
    for estimator in "MarkovSwitchingAR(order=2)", "None":
        code = (
            "import timeit\n"
            "from skregime import GapStateSelector, MarkovSwitchingAR, datasets\n"
            f"selector = GapStateSelector({estimator}, random_state=0)\n"
            "for seed in range(5):\n"
            "    X = datasets.make_markov_switching_ar(1000, random_state=seed)[0]\n"
            "    times = timeit.repeat(lambda: selector.fit(X), number=1, repeat=3)\n"
            "    print(sorted(times)[1])"
        )
        rounds = [
            [run_version(code, folder).split() for folder in versions.values()]
            for _ in range(3)
        ]
        times = np.median(np.array(rounds, float), axis=0)
        for name, own in zip(versions, times, strict=True):
            print(
                f"estimator={estimator}, {name}: {median(own):.2f} s, "
                f"{median(own / times[0]):.2f} times the installed version's"
            )


def scaling(release):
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


def start_up(release):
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


def first_use(release):
    """The README's Python example, with an empty kernel cache and with a warm one."""
    versions = list_versions(release)
    readme = (Path(__file__).parents[2] / "README.md").read_text(encoding="utf-8")
    code = re.findall(r"```python\n(.*?)```", readme, re.DOTALL)[0]

    def cold_then_warm(folder):
        with tempfile.TemporaryDirectory() as cache, contextlib.chdir(cache):
            run = partial(
                run_version, code, folder, NUMBA_CACHE_DIR=cache, MPLBACKEND="Agg"
            )
            return seconds(run), seconds(run)

    rounds = [list(map(cold_then_warm, versions.values())) for _ in range(3)]
    for name, (cold, warm) in zip(versions, np.median(rounds, axis=0), strict=True):
        print(f"{name}: {cold:.1f} s with an empty cache, then {warm:.1f} s")
    [imports] = medians(partial(run_python, "import matplotlib.pyplot, sklearn.base"))
    print(f"importing scikit-learn and Matplotlib alone: {imports:.1f} s")


def interrupt(release):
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
        calls,
        small_fit,
        large,
        threads,
        long_forecast,
        selection,
        scaling,
        start_up,
        first_use,
    ]
    run_sections(__doc__, [*sections, interrupt], release={"type": os.path.abspath})
