import os
import threading

import joblib
import numpy as np
import pytest
from dask.distributed import Client, LocalCluster, get_task_stream
from numpy.testing import assert_allclose

from skregime import GapStateSelector, MarkovSwitchingAR, fit_by_group
from skregime._core.parallel import parallel_map
from skregime.datasets import make_markov_switching_ar

X = make_markov_switching_ar(600, random_state=0)[0]


def restarts():
    return MarkovSwitchingAR(3, order=2, random_state=0).fit(X).coef_


def candidates_and_draws():
    selector = GapStateSelector(
        MarkovSwitchingAR(order=2), max_states=4, random_state=0
    )
    return selector.fit(X).results_


def groups():
    models = fit_by_group(MarkovSwitchingAR(random_state=0), X, np.arange(600) // 50)
    return [model.coef_ for model in models.values()]


@pytest.mark.filterwarnings("ignore")
def test_a_dask_cluster_does_the_work_and_gets_the_serial_results():
    jobs = restarts, candidates_and_draws, groups
    serial = [job() for job in jobs]
    local = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        LocalCluster(n_workers=2, processes=True, **local) as cluster,
        Client(cluster) as client,
        joblib.parallel_config(backend="dask"),
    ):
        workers, used = client.run(os.getpid), set()
        assert len(set(workers.values()) - {os.getpid()}) == 2
        assert set(parallel_map(lambda _: os.getpid(), range(8))) <= set(
            workers.values()
        )
        for job, expected in zip(jobs, serial, strict=True):
            with get_task_stream(client) as stream:
                assert_allclose(job(), expected, rtol=1e-9)
            assert stream.data
            used |= {task["worker"] for task in stream.data}
        assert used == set(workers)


def test_threads_are_the_default():
    assert set(parallel_map(lambda _: os.getpid(), range(4), n_jobs=2)) == {os.getpid()}


@pytest.mark.parametrize(("outer", "inner_is_parallel"), [(1, True), (2, False)])
def test_the_outermost_map_with_workers_uses_them(outer, inner_is_parallel):
    def leaves_its_thread(task):
        threads = parallel_map(lambda _: threading.get_ident(), [0, 1], n_jobs=2)
        return threading.get_ident() not in threads

    found = parallel_map(leaves_its_thread, [0, 1], n_jobs=outer)
    assert found == [inner_is_parallel] * 2


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_progress_is_shown_under_a_backend_that_returns_all_at_once(capsys):
    model = MarkovSwitchingAR(3, order=2, random_state=0, n_jobs=2, verbose=1)
    expected = restarts()
    with joblib.parallel_config(backend="multiprocessing"):
        assert_allclose(model.fit(X).coef_, expected, rtol=1e-9)
    assert "starts: 100%" in capsys.readouterr().err
