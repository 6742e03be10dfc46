"""Write the API reference from the docstrings: reference.py [FOLDER]

Our classes take most of their methods from mixins, which pdoc would leave out. Here a class shows
every member of ours, except those that it has from another class of the reference.
"""

import sys
import types
import warnings
from pathlib import Path

from pdoc import doc, render

from lgnb_sm.models.base import CountRegression
from lgnb_sm.models.dispersion import DispersionResults
from lgnb_sm.results.checks.report import Check
from lgnb_sm.results.factorization import FactorizationResults
from lgnb_sm.results.gmm import GMMResults
from lgnb_sm.results.hypotheses.statistic import TestResult
from lgnb_sm.results.hypotheses.wild import WildTest
from lgnb_sm.results.intervals import PredictionResults
from lgnb_sm.results.margins.marginal_effects import MarginalEffects
from lgnb_sm.results.multivariate.results import MultivariateResults
from lgnb_sm.results.prediction.distribution import CountDistribution

MODULES = "", ".formula.api", ".priors", ".families", ".datasets", ".sklearn"
UNEXPORTED = (
    CountRegression,
    MultivariateResults,
    FactorizationResults,
    GMMResults,
    DispersionResults,
    PredictionResults,
    CountDistribution,
    MarginalEffects,
    Check,
    TestResult,
    WildTest,
)


def _shown(module, name, elsewhere):
    return module.startswith("lgnb_sm") and (module, name.split(".")[0]) not in elsewhere


def pages():
    """The documented modules by name, with the members that each class shows."""
    other = types.ModuleType("other_classes", "The models' base, and what their methods return.")
    names = {kind.__name__: kind for kind in UNEXPORTED}
    vars(other).update(names, __all__=list(names))
    modules = [*(doc.Module.from_name(f"lgnb_sm{name}") for name in MODULES), doc.Module(other)]
    for module in modules:  # the formula functions of statsmodels are only passed on
        module.own_members = [one for one in module.own_members if one.name in vars(module.obj)]
    classes = [one for module in modules for one in module.own_members if one.kind == "class"]
    for one in classes:
        bases = [base.obj for base in classes if base.obj in one.obj.__mro__[1:]]
        elsewhere = {(kind.__module__, kind.__name__) for base in bases for kind in base.__mro__}
        one.own_members = [m for m in one.members.values() if _shown(*m.taken_from, elsewhere)]
    return {module.modulename: module for module in modules}


def main(folder="build/api"):
    # Such an annotation names an optional package, and is shown as it is written.
    warnings.filterwarnings("ignore", "Error parsing type annotation")
    warnings.filterwarnings("ignore", r"Found '\w+' in lgnb_sm.formula.api")
    render.configure(docformat="numpy", show_source=False, search=False)
    modules = pages()
    for name, module in modules.items():
        page = Path(folder, name.replace(".", "/") + ".html")
        page.parent.mkdir(parents=True, exist_ok=True)
        page.write_text(render.html_module(module, modules), "utf-8")
    Path(folder, "index.html").write_text(render.html_index(modules), "utf-8")


if __name__ == "__main__":
    main(*sys.argv[1:])
