"""Helper processes change how long a study takes, and nothing else."""

import os
import subprocess
import sys
import time
from concurrent.futures import Future
from functools import partial

import jax
import numpy as np
import pytest
from numpyro.distributions import Normal

import b2l_jax as b2l
from b2l_jax.studies import helpers
from b2l_jax.studies.scheduling import Task, run_tasks
from tests.studies.designs import EDGES, NUM_NODES, assert_same, first_wave, small_study


@pytest.fixture
def helped(on_cpu, monkeypatch):
    """The results that helpers gave. They get their share, however long they take to start."""
    results, run = [], helpers.Helpers.run

    def noted(self, work):
        results.append(result := run(self, work))
        return result

    monkeypatch.setattr(helpers.Helpers, "run", noted)
    monkeypatch.setattr(helpers.Helpers, "is_ready", lambda self: True)
    return results


def test_the_results_are_those_of_one_process(helped):
    teams = {"team": ["red", "blue"] * (NUM_NODES // 2)}
    panel = b2l.Panel.from_arrays(first_wave(np.random.default_rng(0)).to_array(), node_attrs=teams)
    model = b2l.Model(interaction={"formation": "edges + nodematch('team') + gwesp(0.2)"})
    options = {"panel": panel, "fits": {"bayes": {"model": model, "prior": Normal(0, 2)}}}
    options |= {"settings": {"one": {}, "two": {}}, "num_replicates": 3}  # Each setting is simulated at once.
    alone = small_study(num_processes=1, **options)
    assert not helped and alone.failures.empty
    assert_same(small_study(num_processes=2, **options), alone)
    assert {type(batch[0]).__name__ for batch in helped} == {"Replicate", "Record"}


def test_a_term_of_ones_own_stays_in_this_process(helped):
    class Ties(b2l.Term):
        def statistic(self, y):
            return abs(y).sum() / 2

    model = b2l.Model(interaction={"formation": Ties()})
    assert helpers.can_share(EDGES) and not helpers.can_share(model)
    result = small_study(fits={"own": {"model": model, "method": "mle"}}, num_replicates=2, num_processes=2)
    assert result.failures.empty and not helped


def test_no_work_waits_for_a_helper_to_start(monkeypatch):
    def processes(pool):
        def slowly(result):
            found.add(result)
            time.sleep(0.05)  # Every thread gets its turn.

        found = set()
        run_tasks([Task(os.getpid, type)] * 6, slowly, None, 1, helpers=pool)
        return found

    with helpers.helping(2, 0) as pool:
        with monkeypatch.context() as patch:
            patch.setattr(pool, "_greeting", Future())  # It never comes.
            assert processes(pool) == {os.getpid()}
        while not pool.is_ready():
            pass
        assert len(processes(pool)) == 2


def test_the_work_of_a_helper_that_dies_is_done_here(helped):
    results, tasks = [], [Task(partial(abs, -number), type) for number in range(8)]
    with helpers.helping(2, 0) as pool:
        pool._started().submit(os._exit, 1)
        slow = [task._replace(work=partial(sum, range(10**6 + at))) for at, task in enumerate(tasks)]
        run_tasks(slow + tasks, results.append, None, 1, helpers=pool)
        with pytest.raises(helpers.Unavailable):
            pool.run(tasks[0].work)
    assert sorted(results) == sorted(task.work() for task in slow + tasks)


@pytest.mark.skipif(sys.platform == "win32", reason="there signal 0 is Ctrl-C")
def test_a_helper_has_the_users_precision_and_ends_with_the_study():
    with jax.enable_x64(True), helpers.helping(2, 0) as pool:
        assert pool.run(partial(jax.dtypes.canonicalize_dtype, float)) == np.float64
        process = pool._started().submit(os.getpid).result()
        pool._started().submit(time.sleep, 600)
    with pytest.raises(ProcessLookupError):
        os.kill(process, 0)


@pytest.mark.slow
def test_a_script_needs_no_main_guard(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "import numpy as np, b2l_jax as b2l\n"
        "print('started')\n"
        "model, panel = b2l.Model(interaction='edges', dynamics='static'), np.zeros((12, 12))\n"
        "b2l.study(model, b2l.Panel.from_arrays(panel), {'interaction': [0.0]}, num_replicates=4,\n"
        "          num_processes=2, progress=False)\n"
    )
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, check=True)
    assert (done.stdout, done.stderr) == ("started\n", "")


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="there a helper cannot tell")
def test_a_helper_does_not_outlive_a_killed_study():
    code = (
        "import os\nfrom b2l_jax.studies.helpers import Helpers\n"
        "pool = Helpers(1)\nprint(pool.run(int), flush=True)\nos.kill(os.getpid(), 9)"
    )
    # The pipe stays open for as long as any process has it.
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, timeout=120).stdout == b"0\n"


def test_a_short_study_starts_no_helper_and_a_long_one_few(monkeypatch):
    monkeypatch.setattr(helpers, "num_cores", lambda: 64)
    monkeypatch.setattr("loky.cpu_count", lambda: 64)
    assert [helpers._usual_count(num_fits) for num_fits in (0, 39, 40, 100, 10**4)] == [1, 1, 2, 5, 8]
    with pytest.raises(b2l.ModelError, match="num_processes must be"):
        small_study(num_processes=0)
