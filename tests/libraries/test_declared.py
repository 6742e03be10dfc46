"""What the package imports is declared in setup.cfg, and it works without polyagamma."""

import ast
import configparser
import sys
from pathlib import Path

import numpy as np
import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from scipy import stats

import lgnb_sm
from lgnb_sm.inference.published import polya_gamma

SETUP = configparser.ConfigParser()
SETUP.read(Path(__file__).parents[2] / "setup.cfg")


def requirements(text):
    found = map(Requirement, filter(None, text.splitlines()))
    return {canonicalize_name(requirement.name): requirement for requirement in found}


REQUIRED = requirements(SETUP["options"]["install_requires"])
OPTIONAL = requirements(
    "\n".join(text for extra, text in SETUP["options.extras_require"].items() if extra != "dev")
)


def distributions(nodes):
    modules = set()
    for node in nodes:
        if isinstance(node, ast.Import):
            modules |= {alias.name.partition(".")[0] for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            modules.add(node.module.partition(".")[0])
    others = modules - sys.stdlib_module_names - {"lgnb_sm"}
    spelt = {"dateutil": "python-dateutil", "sklearn": "scikit-learn"}
    return {canonicalize_name(spelt.get(name, name)) for name in others}


def test_every_import_is_declared_with_a_minimum():
    always, ever = set(), set()
    for path in Path(lgnb_sm.__file__).parent.rglob("*.py"):
        tree = ast.parse(path.read_text(encoding="utf-8"))
        always |= distributions(tree.body)
        ever |= distributions(ast.walk(tree))
    assert always <= {name for name, wanted in REQUIRED.items() if wanted.marker is None}
    assert set(REQUIRED) <= ever <= {*REQUIRED, *OPTIONAL, *OPTIONAL["dask"].extras}
    for wanted in (REQUIRED | OPTIONAL).values():
        assert any(part.operator == ">=" for part in wanted.specifier), wanted


def test_polyagamma_is_required_only_where_it_has_wheels():
    marker = REQUIRED["polyagamma"].marker
    assert marker.evaluate({"python_version": "3.13"})
    assert not marker.evaluate({"python_version": "3.14"})


@pytest.fixture
def without_polyagamma(monkeypatch):
    monkeypatch.setitem(sys.modules, "polyagamma", None)
    polya_gamma._devroye.cache_clear()
    yield
    polya_gamma._devroye.cache_clear()


@pytest.mark.parametrize("z", [0, 1, -4, 12, 50])
@pytest.mark.parametrize("h", [1, 2.5, 8])
def test_polya_gamma_without_polyagamma(without_polyagamma, h, z):
    """Against the mean, variance and Laplace transform of Polson, Scott and Windle (2013)."""
    n = 100_000
    draws = polya_gamma.draw(np.random.default_rng(1), np.full(n, h), np.full(n, float(z)))
    mean = h * np.tanh(z / 2) / (2 * z) if z else h / 4
    variance = h * (np.sinh(z) - z) / (4 * z**3 * np.cosh(z / 2) ** 2) if z else h / 24
    known = [(draws, mean), ((draws - mean) ** 2, variance)]
    for t in np.array([1, 5]) / mean:
        transform = (np.cosh(z / 2) / np.cosh(np.sqrt(z * z / 4 + t / 2))) ** h
        known.append((np.exp(-t * draws), transform))
    for values, expected in known:
        assert abs(values.mean() - expected) < 4.5 * stats.sem(values)
