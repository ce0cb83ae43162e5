import os
import threading
import time

import joblib
import numpy as np
import pandas as pd
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import bayes_sofr as bs
from bayes_sofr.base.parallel import run_jobs


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=2,
        processes=True,
        host="127.0.0.1",
        dashboard_address=None,
        # The scheduler serves HTTP even with no dashboard, so that too gets a free loopback port.
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )
    with cluster, distributed.Client(cluster) as client:
        yield client


@pytest.fixture(scope="module")
def refits():
    data = bs.simulate.order_book(n=200, seed=1).data
    model = bs.Model(["ret ~ signal(ask)", "sigma ~ fpc(bid, k=2)"], data)

    def run(n_jobs):
        options = {"seed": 1, "n_jobs": n_jobs}
        return [
            bs.cross_validate(model, bs.KFold(4), draws=50, **options).rows,
            bs.cross_validate(model, bs.Bootstrap(2), method="boost", mstop=20, **options).rows,
            bs.rolling_forecast(model, 0.97, method="laml", **options).steps,
        ]

    return run, run(1)


def assert_same(found, expected):
    for a, b in zip(found, expected, strict=True):
        pd.testing.assert_frame_equal(a, b, check_exact=True)


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_two_jobs_give_the_result_of_one(refits, backend):
    run, expected = refits
    with joblib.parallel_config(backend=backend):
        assert_same(run(2), expected)


def test_dask_gives_the_result_of_one_job(refits, client):
    run, expected = refits
    with joblib.parallel_config(backend="dask"):
        assert set(run_jobs(os.getpid, [()] * 8, "")) <= set(client.run(os.getpid).values())
        assert_same(run(None), expected)


def dying_job():
    """Made here, so that it travels by value: workers cannot import this file."""

    def job(number, values, marker, parent):
        if number == 5 and os.getpid() != parent and not marker.exists():
            marker.touch()
            os._exit(1)
        time.sleep(0.05)
        return number + values.sum()

    return job


@pytest.mark.parametrize("backend", ["loky", "dask"])
def test_a_worker_that_dies_loses_no_result(backend, tmp_path, request):
    if backend == "dask":
        request.getfixturevalue("client")
    marker, values = tmp_path / "died", np.ones(10_000)
    jobs = [(number, values, marker, os.getpid()) for number in range(12)]
    with joblib.parallel_config(backend=backend):
        assert run_jobs(dying_job(), jobs, "", n_jobs=2) == list(range(10_000, 10_012))
    assert marker.exists()


def test_killing_a_dask_worker_during_refits_changes_nothing(refits, client):
    run, expected = refits
    client.wait_for_workers(2)
    pids, killed, finished = client.run(os.getpid), [], threading.Event()

    def kill_a_busy_worker():
        while not killed and not finished.wait(0.01):
            for address in [a for a, tasks in client.processing().items() if tasks][:1]:
                os.kill(pids[address], 9)
                killed.append(address)

    killer = threading.Thread(target=kill_a_busy_worker)
    killer.start()
    try:
        with joblib.parallel_config(backend="dask"):
            found = run(None)
    finally:
        finished.set()
        killer.join()
    assert killed
    assert_same(found, expected)


def test_workers_that_keep_dying_give_an_error():
    with pytest.raises(bs.FitError, match="died 3 times"):
        run_jobs(os._exit, [(1,), (1,)], "", n_jobs=2)


@pytest.mark.parametrize("backend", ["loky", "dask"])
def test_a_bug_in_a_job_is_raised(backend, request):
    if backend == "dask":
        request.getfixturevalue("client")
    with joblib.parallel_config(backend=backend), pytest.raises(ZeroDivisionError):
        run_jobs(divmod, [(1, 1), (1, 0)], "", n_jobs=2)


def test_a_job_keeps_one_blas_thread_after_its_neighbour_has_ended():
    def threads(delay):
        time.sleep(delay)
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    with threadpool_limits(2, "blas"), joblib.parallel_config(backend="threading"):
        before = threads(0)
        assert run_jobs(threads, [(0.05,), (0.3,)], "", n_jobs=2) == [{1}, {1}]
        assert threads(0) == before


def test_a_backend_that_cannot_stream_results_still_works():
    class Plain(joblib.parallel.ThreadingBackend):
        supports_retrieve_callback = False

    with joblib.parallel_config(backend=Plain()):
        assert run_jobs(abs, [(-1,), (-2,)], "", n_jobs=2) == [1, 2]


def test_progress_is_shown_only_on_request(capsys):
    run_jobs(abs, [(1,)] * 3, "Folds", progress=False)
    assert capsys.readouterr().err == ""
    run_jobs(abs, [(1,)] * 3, "Folds", progress=True)
    assert "Folds" in capsys.readouterr().err
