import os
import signal
import subprocess
import sys
import textwrap
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pytest
import skfem
from threadpoolctl import threadpool_info

import optisense as osn
from optisense.study import study as study_module


def study(power=1.0, diffusivity=0.1, **options):
    """A system made of lambdas, and a criterion that no other process can import."""

    class Local(osn.Criterion):
        def value(self, M):
            return np.sum(np.linalg.eigvalsh(M) ** -power)

    rod = osn.HeatPlate(
        skfem.MeshLine(np.linspace(0, 1, 15)),
        lambda x, theta: theta[0] + theta[1] * x[0] + diffusivity,
        theta=[0.1, 0.2],
        source=lambda x, t: 1 + x[0] * t,
        n_steps=8,
    )
    settings = {
        "criteria": [osn.DOptimality(), Local(), osn.KalmanTrace()],
        "selectors": [osn.Greedy(), osn.RandomSelector(seed=3)],
        "n_sensors": [2, 3],
    }
    return osn.Study([rod, osn.RandomLTI(4, 30)], **(settings | options))


def assert_same(one, other):
    assert list(one) == list(other)
    assert one.to_frame().drop(columns="seconds").equals(other.to_frame().drop(columns="seconds"))
    assert all(design.problem is not None for design in one)


def test_processes_equal_the_serial_run():
    assert_same(study().run(n_jobs=2), study().run())


@pytest.mark.parametrize(
    "make", [ThreadPoolExecutor, lambda n: ProcessPoolExecutor(n, get_context("spawn"))]
)
def test_executors_equal_the_serial_run_and_stay_open(make):
    with make(2) as executor:
        assert_same(study().run(executor=executor), study().run())
        assert executor.submit(abs, -1).result() == 1


def test_a_system_is_not_sent_once_per_run():
    class Counting(ThreadPoolExecutor):
        sent = 0

        def submit(self, work, *arguments):
            self.sent += sum(len(part) for part in arguments if isinstance(part, bytes))
            return super().submit(work, *arguments)

    system = osn.RandomLTI(4, 20_000)
    with Counting(2) as executor:
        results = osn.Study(system, selectors=osn.RandomSelector(), n_sensors=range(1, 61)).run(
            executor=executor
        )
    assert len(results) == 60 and executor.sent < 10 * system.C.nbytes


def test_workers_use_one_blas_thread_and_a_crash_fails_only_its_run():
    class Fragile(osn.Selector):
        def choose(self, problem):
            assert {
                pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"
            } == {1}
            if problem.n_sensors == 2:
                os._exit(1)
            return range(problem.n_sensors)

    frame = (
        osn.Study(osn.RandomLTI(2, 9), selectors=Fragile(), n_sensors=[1, 2, 3])
        .run(n_jobs=2)
        .to_frame()
    )
    assert frame["status"].str.contains("worker process died").tolist() == [False, True, False]
    assert frame["value"].notna().tolist() == [True, False, True]


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
def test_dask_cluster_survives_a_killed_worker(tmp_path):
    distributed = pytest.importorskip("distributed")
    mark, parent = str(tmp_path / "killed"), os.getpid()

    class Doomed(osn.Selector):
        def choose(self, problem):
            if problem.n_sensors == 3 and os.getpid() != parent and not os.path.exists(mark):
                Path(mark).touch()
                os.kill(os.getpid(), signal.SIGKILL)
            return osn.Greedy().select(problem)

    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "local_directory": str(tmp_path),
        "silence_logs": 50,
    }
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, scheduler_kwargs=scheduler, **options
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        results = study(selectors=Doomed()).run(executor=client)
    assert os.path.exists(mark)
    assert_same(results, study(selectors=Doomed()).run())


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
def test_a_healthy_run_survives_a_neighbour_that_kills_its_dask_worker(tmp_path):
    distributed = pytest.importorskip("distributed")
    started, killed = tmp_path / "started", tmp_path / "killed"

    class Neighbours(osn.Selector):
        def choose(self, problem):
            if problem.n_sensors == 2 and not killed.exists():
                started.touch()
                time.sleep(60)
            if problem.n_sensors == 3:
                while not started.exists():
                    time.sleep(0.01)
                killed.touch()
                os._exit(1)
            return range(problem.n_sensors)

    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "local_directory": str(tmp_path),
        "silence_logs": 50,
    }
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(
            n_workers=1, threads_per_worker=2, scheduler_kwargs=scheduler, **options
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        results = osn.Study(osn.RandomLTI(2, 9), selectors=Neighbours(), n_sensors=[2, 3]).run(
            executor=client
        )
    assert [len(design.indices) for design in results] == [2]
    assert "worker process died" in results.to_frame()["status"][1]


@pytest.mark.skipif(
    sys.platform != "linux", reason="only Linux ends a worker that holds the interpreter lock"
)
@pytest.mark.parametrize("ending", ["terminate", "kill"])
def test_workers_end_with_their_parent(ending):
    code = textwrap.dedent("""
        import optisense as osn

        class Endless(osn.Selector):
            def choose(self, problem):
                print("busy", flush=True)
                sum(range(10**10))

        osn.Study(osn.RandomLTI(2, 9), selectors=Endless(), n_sensors=2).run(n_jobs=2)
        """)
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, "-c", code], start_new_session=True, **pipes) as process:
        try:
            assert process.stdout.readline() == b"busy\n"
            getattr(process, ending)()
            process.communicate(timeout=30)  # the pipe closes once the last child has gone
        except BaseException:
            os.killpg(process.pid, signal.SIGKILL)
            raise


@pytest.fixture
def solved(monkeypatch):
    """The labels of the runs that were really solved."""
    labels, real = [], study_module.run_here

    def counting(parcels):
        for tag, outcome in real(parcels):
            labels.append(tag)
            yield tag, outcome

    monkeypatch.setattr(study_module, "run_here", counting)
    return labels


def test_resuming_repeats_only_what_changed(tmp_path, solved):
    original = study()
    first = original.run(folder=tmp_path)
    for same in original, study():
        solved.clear()
        assert_same(same.run(folder=tmp_path), first)
        assert not solved
    for changes, expected in [
        ({"power": 2.0}, {("HeatPlate", "Local"), ("RandomLTI", "Local")}),
        ({"diffusivity": 0.2}, {("HeatPlate", "DOptimality"), ("HeatPlate", "Local")}),
    ]:
        solved.clear()
        changed = study(**changes).run(folder=tmp_path)
        assert {labels[:2] for labels in solved} == expected
        assert_same(changed, study(**changes).run())


@pytest.mark.parametrize(
    "one, other",
    [
        ({"prior": 1.0}, {"prior": 2.0}),
        (
            {"sensors": osn.PointSensors(noise_variance=2)},
            {"sensors": osn.PointSensors(noise_variance=3)},
        ),
        (
            {"constraints": osn.Exclude(lambda x: x[0] < 3)},
            {"constraints": osn.Exclude(lambda x: x[0] < 4)},
        ),
        ({"selectors": {"s": osn.RandomSelector(1)}}, {"selectors": {"s": osn.RandomSelector(2)}}),
        (
            {"criteria": osn.AOptimality(weight=[1, 2])},
            {"criteria": osn.AOptimality(weight=[1, 3])},
        ),
        ({"criteria": osn.KalmanTrace([1, 2])}, {"criteria": osn.KalmanTrace([1, 3])}),
        (
            {"sensors": osn.PointSensors(noise_covariance=lambda d: np.exp(-d))},
            {"sensors": osn.PointSensors(noise_covariance=lambda d: np.exp(-2 * d))},
        ),
    ],
)
def test_every_setting_counts(tmp_path, solved, one, other):
    system = osn.PODROM(np.random.default_rng(0).standard_normal((9, 8)), 2)
    for options in one, other, one:
        osn.Study(system, n_sensors=2, **options).run(folder=tmp_path)
    assert len(solved) == 2


SCALE = 1.0


def test_a_global_that_a_criterion_reads_counts(tmp_path, monkeypatch):
    class Scaled(osn.Criterion):
        def value(self, M):
            return SCALE * np.trace(np.linalg.inv(M))

    scaled = osn.Study(osn.RandomLTI(2, 5), criteria=Scaled(), n_sensors=2)
    before = scaled.run(folder=tmp_path)[0].value
    monkeypatch.setitem(globals(), "SCALE", 2.0)
    assert scaled.run(folder=tmp_path)[0].value == pytest.approx(2 * before)


def test_a_damaged_file_is_repeated(tmp_path):
    small = osn.Study(osn.RandomLTI(2, 5), n_sensors=2)
    first = small.run(folder=tmp_path)
    (file,) = tmp_path.iterdir()
    file.write_bytes(file.read_bytes()[:40])
    with pytest.warns(UserWarning, match="that run is repeated"):
        assert_same(small.run(folder=tmp_path), first)


def test_a_killed_script_loses_only_the_run_in_flight(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        textwrap.dedent("""
        import os, time
        import optisense as osn

        if "HANG" in os.environ:
            osn.Problem.evaluate = lambda p, rows, real=osn.Problem.evaluate: (
                time.sleep(60) if p.n_sensors == 3 else real(p, rows)
            )

        class Slow(osn.Selector):
            def choose(self, problem):
                print(problem.n_sensors, flush=True)
                return range(problem.n_sensors)

        study = osn.Study(osn.RandomLTI(2, 9), selectors=Slow(), n_sensors=[1, 2, 3, 4])
        assert len(study.run(folder="runs")) == 4
        """)
    )
    command = {
        "args": [sys.executable, script],
        "cwd": tmp_path,
        "stdout": subprocess.PIPE,
        "text": True,
    }
    with subprocess.Popen(**command, env=os.environ | {"HANG": "1"}) as process:
        assert [process.stdout.readline().strip() for _ in range(3)] == ["1", "2", "3"]
        process.kill()
    assert subprocess.run(**command, check=True).stdout.split() == ["3", "4"]


@pytest.mark.parametrize(
    "options, message",
    [
        ({"n_jobs": 0}, "n_jobs"),
        ({"executor": 4}, "executor must be"),
        ({"n_jobs": 2, "executor": 4}, "not both"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(osn.InvalidInputError, match=message):
        study().run(**options)
