# Makes survey.json. Run it from the root of the repository.
suppressMessages(library(survey))
options(survey.lonely.psu = "adjust")
d <- read.csv("lgnb_sm/datasets/epilepsy.csv")
# Units are numbered within strata. The last stratum of "lone" has a single unit.
d <- transform(d, stratum = subject %% 7, unit = subject %/% 7, w = 1 + subject %% 3 + period / 4)
d$lone <- ifelse(d$subject == 5, 9, d$stratum)
entry <- function(design) {
  fit <- svyglm(y ~ lbase + period, design, family = quasipoisson, control = glm.control(1e-13))
  list(params = unname(coef(fit)), bse = unname(SE(fit)), df = degf(design))
}
design <- function(ids, strata) svydesign(ids, strata = strata, weights = ~w, nest = TRUE, data = d)
jsonlite::write_json(list(
  units = entry(design(~unit, ~stratum)), rows = entry(design(~1, ~stratum)),
  lone = entry(design(~unit, ~lone)), domain = entry(subset(design(~unit, ~stratum), lage > 0)),
  R = R.version.string, survey = format(packageVersion("survey"))
), "tests/reference/survey.json", digits = NA, auto_unbox = TRUE, pretty = TRUE)
