"""Every Python block of the manual runs, and a text block after one is its real output."""

import re
import runpy
from decimal import Decimal

import pytest
from matplotlib import pyplot
from support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"```python\n(.*?)```(?:\s*```text\n(.*?)```)?", re.DOTALL)
NUMBER = re.compile(r"-?\d+(?:\.\d+)?(?:e[-+]\d+)?")
POSTERIOR_ROW = re.compile(r"^\S+ +(\S+) +(\S+) .* 1\.0\d\d +(\d+)$", re.MULTILINE)


def assert_shows(printed, shown):
    """The same words, and each number to within one in the last digit that the page shows.

    Draws may differ between platforms, so a posterior's means need agree only to four MCSEs.
    """
    assert NUMBER.sub("0", printed).split() == NUMBER.sub("0", shown).split()
    if means := POSTERIOR_ROW.findall(shown):
        for ours, (mean, sd, ess) in zip(POSTERIOR_ROW.findall(printed), means, strict=True):
            assert abs(float(ours[0]) - float(mean)) < 4 * float(sd) * (2 / float(ess)) ** 0.5
        return
    for ours, theirs in zip(NUMBER.findall(printed), NUMBER.findall(shown), strict=True):
        last_digit = Decimal(1).scaleb(Decimal(theirs).as_tuple().exponent)
        assert abs(Decimal(ours) - Decimal(theirs)) <= last_digit, printed


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))], ids=lambda p: p.name
)
def test_code_blocks(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {}
    for code, shown in BLOCK.findall(page.read_text("utf-8")):
        exec(compile(code, page.name, "exec"), names)
        printed = capsys.readouterr().out
        if shown:
            assert_shows(printed, shown)
    pyplot.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\(([^)#:]+)[)#]", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_demo(capsys):
    runpy.run_path(str(ROOT / "examples" / "demo.py"))
    assert "LGNB Regression Results" in capsys.readouterr().out


@pytest.mark.filterwarnings("ignore::UserWarning:pdoc")
def test_the_reference_has_the_methods_that_classes_inherit():
    pages = runpy.run_path(str(ROOT / "examples" / "reference.py"))["pages"]()
    shown = {
        one.name: {member.name for member in one.own_members}
        for page in ("lgnb_sm", "other_classes")
        for one in pages[page].own_members
        if one.kind == "class"
    }
    assert {"save", "check", "plot_smooths", "marginal_means"} <= shown["CountResults"]
    assert "save" in shown["FactorizationResults"] & shown["MultivariateResults"]
    assert "fit" in shown["CountRegression"] and "save" not in shown["MLResults"]


def test_the_page_of_combinations_is_the_table_of_capabilities():
    script = runpy.run_path(str(ROOT / "examples" / "combinations.py"))
    assert script["PAGE"].read_text("utf-8") == script["page"](), "Run make docs."
