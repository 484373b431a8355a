"""Imports run one way, and importing the library changes nothing."""

import ast
import re
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

ROOT = Path(__file__).parents[1]
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "b2l_jax").rglob("*.py")
}


def imports(module):
    """Every module that this one imports, inside functions and for annotations too."""
    found, tree = set(), ast.parse(MODULES[module].read_text())
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            found |= {name if name in MODULES else node.module for name in names}
    return found


def test_imports_run_down_the_table_of_the_architecture_page():
    rows = re.findall(
        r"^\| (`.+?`) \|", (ROOT / "docs/contributing/architecture.md").read_text(), re.MULTILINE
    )
    rank = {name: place for place, row in enumerate(rows) for name in re.findall(r"`(\w+)(?:/|\.py)`", row)}
    inner = {module: module.split(".")[1] for module in MODULES if "." in module}
    assert set(rank) == set(inner.values())
    for module, part in inner.items():
        for other in imports(module) & inner.keys():
            assert rank[inner[other]] >= rank[part], f"{module} imports {other}"


def test_no_imports_form_a_cycle():
    graph = {module: imports(module) & MODULES.keys() for module in MODULES}
    assert len(list(TopologicalSorter(graph).static_order())) == len(MODULES)


def test_the_data_layer_has_no_jax():
    for module in MODULES:
        if module.startswith("b2l_jax.data"):
            assert not {name.split(".")[0] for name in imports(module)} & {"jax", "equinox", "numpyro"}


def test_importing_changes_no_global_state():
    code = """
import logging, os, sys, warnings
os.environ.pop("KMP_DUPLICATE_LIB_OK", None)  # A fit in the parent process leaves it set.
import jax, pandas, scipy.optimize, scipy.stats, xarray
def state():
    return dict(jax.config.values), list(logging.root.handlers), list(warnings.filters), dict(os.environ)
before = state()
import b2l_jax
for name in set(b2l_jax.__all__) - {"ExchangeKernel"}:  # That one derives from a class of NumPyro's.
    getattr(b2l_jax, name)
assert state() == before
assert not {"arviz", "matplotlib", "numpyro", "distributed"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 2)  # refused once a back end has started
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_help_loads_nothing_heavy():
    code = """
import atexit, sys
atexit.register(lambda: print(sorted({"jax", "pandas", "scipy"} & set(sys.modules))))
from b2l_jax.cli import main
main(["fit", "--help"])
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "--taper" in done.stdout and done.stdout.endswith("[]\n")


def test_a_default_fit_imports_none_of_the_slow_libraries():
    """SciPy's special functions are not held to it: some releases of xarray import them through Dask."""
    code = """
import sys
import b2l_jax as b2l
b2l.fit(b2l.Model(sign={"persistence": "edges + gwesf_pos(0.6)"}), b2l.datasets.example(), progress=False)
assert not {"arviz", "numpyro", "scipy.linalg", "scipy.optimize"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_numpyro_is_imported_before_any_part_of_it():
    """A part that comes first leaves it broken, if two threads import it or ArviZ has loaded it lazily."""
    for module, path in MODULES.items():
        for scope in ast.walk(ast.parse(path.read_text())):
            body = scope.body if isinstance(getattr(scope, "body", None), list) else []
            lines = [ast.unparse(own) for own in body if isinstance(own, ast.Import | ast.ImportFrom)]
            names = [line.split()[1] for line in lines if line.split()[1].startswith("numpyro")]
            assert names[:1] in ([], ["numpyro"]), module


def test_numpyro_still_works_after_arviz_and_a_prior_of_ours():
    code = """
import arviz
import b2l_jax as b2l
model = b2l.Model(sign="edges + gwesf_pos(0.6, fixed=False)")
b2l.fit(model, b2l.datasets.example(), max_seconds=0.01, progress=False)
import numpyro
numpyro.handlers.seed(numpyro.factor, 0)("data", 0.0)
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
