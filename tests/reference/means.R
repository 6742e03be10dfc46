# Writes means.json. Run from the root of the repository.
suppressMessages({library(emmeans); library(car); library(glmmTMB)})
read <- function(name) read.csv(sprintf("lgnb_sm/datasets/%s.csv", name), stringsAsFactors = TRUE)
bio <- read("biochemists"); bio$kids <- factor(pmin(bio$kid5, 2)); owls <- read("owls")
table_of <- function(grid, ...) {
  s <- as.data.frame(summary(grid, type = "response", infer = TRUE, ...)); at <- match("SE", names(s))
  list(estimate = s[[at - 1]], se = s$SE, lower = s[[at + 2]], upper = s[[at + 3]], pvalue = s$p.value)
}
terms_of <- function(a) as.list(setNames(a[[grep("Chisq$", names(a))[1]]], rownames(a)))
exact <- glm.control(epsilon = 1e-12)
m <- glm(art ~ fem * kids + mar + ment + I(ment^2), poisson, bio, control = exact)
three <- glm(art ~ fem * kids * ment + fem * mar, poisson, bio, control = exact,
  contrasts = list(fem = contr.sum, kids = contr.sum, mar = contr.sum))
mixed <- glmmTMB(calls ~ food * parent + arrival + (1 | nest) + offset(log(brood)), owls, family = nbinom2)
set.seed(1)
jsonlite::write_json(list(
  equal = table_of(emmeans(m, ~ kids | fem)),
  proportional = table_of(emmeans(m, ~kids, weights = "proportional")),
  at = table_of(emmeans(m, ~ment, at = list(ment = c(0, 10), mar = "Single"), nesting = NULL)),
  tukey = table_of(pairs(emmeans(m, ~ kids | fem))),
  holm = table_of(contrast(emmeans(m, ~kids), "trt.vs.ctrl", adjust = "holm")),
  max_t = table_of(contrast(emmeans(m, ~kids), "consec", adjust = "mvt")),
  difference = table_of(pairs(regrid(emmeans(m, ~kids)), adjust = "bonferroni")),
  weights = table_of(contrast(emmeans(m, ~kids), list(any = c(-1, 0.5, 0.5)))),
  mixed = table_of(emmeans(mixed, ~ food | parent, offset = 0)),
  wald_2 = terms_of(Anova(three, test = "Wald")), lr_2 = terms_of(Anova(three)),
  wald_3 = terms_of(Anova(three, type = 3, test = "Wald"))[-1], lr_3 = terms_of(Anova(three, type = 3)),
  versions = sapply(c("emmeans", "car", "glmmTMB"), function(p) format(packageVersion(p)), simplify = FALSE)
), "tests/reference/means.json", digits = 10, auto_unbox = TRUE)
