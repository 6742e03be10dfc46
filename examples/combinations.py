"""Write docs/combinations.md from ``lgnb_sm.capabilities()``."""

from pathlib import Path

import lgnb_sm

PAGE = Path(__file__).parents[1] / "docs" / "combinations.md"
HEAD = """# What does not combine

Each feature on the left is refused with each feature beside it, by a `ValueError` that names both.
Every other pair works. `lgnb_sm.capabilities()` gives the pairs as a frame, and `make docs` writes
this page from it.

| Feature | With | Because | Instead |
|---|---|---|---|
"""


def page() -> str:
    rules = lgnb_sm.capabilities().groupby(["reason", "instead"], sort=False)
    rows = [
        ["; ".join(pairs[side].unique()) for side in ("feature", "with")] + [*words]
        for words, pairs in rules
    ]
    cells = ([cell.replace("|", "\\|") for cell in row] for row in rows)
    return HEAD + "".join(f"| {' | '.join(row)} |\n" for row in cells)


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
