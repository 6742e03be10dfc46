# Writes panels.json: fixest's event study and unit trends on the bundled `fatalities` data.
# Usage: Rscript panels.R fatalities.csv
d <- read.csv(commandArgs(TRUE)[1])
formulas <- list(
  event = fatal ~ i(year, beertax, ref = 1984) + unemp | state + year,
  trends = fatal ~ beertax + unemp | state[year] + year
)
entries <- lapply(formulas, function(formula) {
  m <- fixest::fepois(formula, d, offset = ~ log(pop), fixef.tol = 1e-10, glm.tol = 1e-12)
  errors <- fixest::se(m, cluster = ~state, ssc = fixest::ssc(adj = FALSE, cluster.adj = FALSE))
  list(params = unname(coef(m)), bse = unname(errors), llf = as.numeric(logLik(m)))
})
entries$fixest <- format(packageVersion("fixest"))
jsonlite::write_json(entries, "panels.json", digits = NA, auto_unbox = TRUE)
