"""Draw the figures of the worked analysis and of the checks. Run it with `make figures`."""

import contextlib
import re
import tempfile
from pathlib import Path

DOCS = Path(__file__).resolve().parents[1] / "docs"


def run(page):
    """The names that a page's code defines."""
    names = {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for code in re.findall(r"```python\n(.*?)```", (DOCS / page).read_text("utf-8"), re.DOTALL):
            exec(code, names)
    return names


run("analysis.md")["figure"].savefig(DOCS / "img" / "analysis.png", dpi=90)
run("checks.md")["found"].plot().savefig(DOCS / "img" / "check.png", dpi=80)
