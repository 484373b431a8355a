"""What XLA makes of the loops that a fit spends its time in. It gives no sign when it makes them slow.

The networks are large enough for a new XLA to decline the whole program as one routine.
"""

import re

import jax
import numpy as np
import pytest

import b2l_jax as b2l
from b2l_jax.model.components import cut
from b2l_jax.runtime import compiler
from b2l_jax.runtime.compiler import compiled
from b2l_jax.runtime.xla import LARGE_OPERATION, VECTOR_OPTIONS, one_routine, runs_apart
from b2l_jax.samplers.moves.routes import Moves
from b2l_jax.simulation import jobs
from b2l_jax.simulation.sweeper import Sweeper
from b2l_jax.simulation.walker import Walker
from tests import exact
from tests.inference import tiny

pytestmark = pytest.mark.usefixtures("on_cpu")

SIGNS = {"sign": "edges + gwesf_pos(0.5) + gwese_neg(1)"}
BOUNDED = {"interaction": "edges + triangle", "constraints": "bd(maxout = 100)"}


def component(size, density, directed=False, **model):
    y = exact.random_panel(1, size, directed=directed, density=density)
    (own,) = cut(b2l.Model(dynamics="static", **model), b2l.Panel.from_arrays(y, directed=directed)).values()
    return own


@pytest.fixture
def compiled_run(monkeypatch, tmp_path):
    """Runs a sampler. Gives the run, the texts of its programs, and the names of the routines in those."""
    programs = []

    def dumping(lowered, options):
        programs.append(lowered.compile(options | {"xla_dump_to": str(tmp_path)}))
        return programs[-1]

    def run(sampler):
        monkeypatch.setenv("B2L_CACHE_MB", "0")
        monkeypatch.setattr(compiler, "_programs", {})
        monkeypatch.setattr(compiler, "_compile", dumping)
        compiled.cache_clear()
        ended = sampler.run(np.zeros((1, len(sampler.design.names))), np.random.default_rng(0), thin=0)
        routines = [path.name for path in tmp_path.glob("*.o")]
        assert routines
        return ended, [program.as_text() for program in programs], " ".join(routines)

    return run


def in_loops(text):
    """The operations of every loop's body, and of all that those call."""
    functions = {own.split(" ")[0]: own for own in re.split(r"\n(?=\S)", text)}
    found, waiting = set(), set(re.findall(r"body=(%[\w.-]+)", text))
    while waiting:
        found |= waiting
        waiting = (functions.keys() & re.findall(r"%[\w.-]+", "".join(map(functions.get, waiting)))) - found
    return "".join(map(functions.get, found))


def assert_written_in_place(text, table):
    def does(operation):
        return re.search(rf"= {table}\S* (?:{operation})\(", in_loops(text))

    assert does("dynamic-update-slice|scatter") and not does("copy")


@pytest.mark.parametrize("case", ["plain", "touring", "bounded", "unmarked"])
def test_a_sweep_updates_its_table_in_place_and_in_a_routine(case, compiled_run, monkeypatch):
    sampler = Sweeper(
        component(130, 0.5, directed=case == "bounded", **BOUNDED if case == "bounded" else SIGNS)
    )
    if case == "touring":
        sampler = sampler.with_moves([Moves()])
    if case == "unmarked":  # as in exchange, and in a user's `jit`
        if runs_apart():
            pytest.skip("this XLA makes no routine of a sweep by itself")
        monkeypatch.setattr(jobs, "_as_one_routine", jobs._alone)
    run, (text,), routines = compiled_run(sampler)
    word = run.chains[0][0].words[0]
    assert word.nbytes >= LARGE_OPERATION
    assert_written_in_place(text, rf"u\d+\[{len(word)},32\]")
    # An operation that runs apart has a file in its name. Only an update scatters.
    assert "scatter" not in routines


@pytest.mark.parametrize(("size", "directed"), [(800, False), (800, True), (40, True)])
def test_a_walk_updates_its_arrays_in_place_and_in_a_routine(size, directed, compiled_run):
    """One copy would make each proposal cost the nodes, or their square."""
    formula = "edges + gwesp(0.5)" + " + mutual + gwodegree(0.5)" * directed
    sampler = Walker(component(size, 4 / size, directed, interaction=formula))
    _, (of_observing, of_running), routines = compiled_run(sampler)
    for text in (of_observing, of_running):
        assert_written_in_place(text, rf"s(?:8|16)\[{sampler.lists.size**2}\]")
        assert_written_in_place(text, rf"s32\[(?:{sampler.lists.size}|{sampler.lists.room.ties})\]")
    assert not re.search("dynamic.update.slice", routines)


def test_what_xla_refuses_as_one_routine_is_compiled_without(monkeypatch):
    def refusing(lowered, options):
        marks.append("xla_cpu_small_call" in lowered.as_text())
        if marks[-1]:
            raise jax.errors.JaxRuntimeError("UNIMPLEMENTED")
        return lowered.compile(options)

    marks, scaled = [], one_routine(1, VECTOR_OPTIONS)(lambda factor, values: factor * values)
    monkeypatch.setattr(compiler, "_compile", refusing)
    monkeypatch.setenv("B2L_CACHE_MB", "0")
    assert compiled(scaled, 2)(np.arange(3.0)).tolist() == [0, 2, 4]
    assert marks == [True, False]


def test_a_fit_says_that_it_fell_back(monkeypatch, request):
    def refusing(lowered, options):
        if "xla_cpu_small_call" in lowered.as_text():
            raise jax.errors.JaxRuntimeError("UNIMPLEMENTED")
        return lowered.compile(options)

    usual = tiny.fit(b2l.Model(sign={"persistence": "edges + gwesf_pos(0.6)"}))
    monkeypatch.setattr(compiler, "_compile", refusing)
    monkeypatch.setenv("B2L_CACHE_MB", "0")
    request.addfinalizer(compiled.cache_clear)
    # No other test compiles these terms.
    refused = tiny.fit(b2l.Model(sign={"persistence": "edges + Neg(kstar(2)) + gwese_neg(0.6)"}))
    assert usual.methods.fallback.item() == "" and "one routine" in refused.methods.fallback.item()
