"""Draw the figures of docs/processes.md. Run it with `make figures`."""

from pathlib import Path

import lgnb_sm
import lgnb_sm.formula.api as smf

folder = Path(__file__).parents[1] / "docs" / "img"
coal, mites = map(lgnb_sm.datasets.load, ("coal", "soil_mites"))
series = smf.poisson("disasters ~ ar1(year)", coal).fit()
series.plot_intensity({"year": range(1851, 1991)}).savefig(folder / "coal.png", dpi=90)
field = smf.negativebinomial("ONOV ~ density + gp(east, north)", mites).fit()
field.plot_intensity().savefig(folder / "mites.png", dpi=90)
