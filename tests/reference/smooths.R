# Write smooths.json with mgcv and glmmTMB: Rscript tests/reference/smooths.R, from the root.
suppressMessages({library(mgcv); library(glmmTMB)})
read <- function(name) read.csv(sprintf("lgnb_sm/datasets/%s.csv", name), stringsAsFactors = TRUE)
numbers <- function(x) sprintf("[%s]", paste(signif(x, 7), collapse = ", "))

entry <- function(name, ours, theirs, family = "poisson", ...) {
  data <- read(name)
  fit <- gam(as.formula(theirs), data = data, method = "REML", ...,
             family = if (family == "poisson") poisson() else nb())
  rows <- round(seq(1, nrow(data), length.out = 8))
  given <- predict(fit, data[rows, ], se.fit = TRUE)
  wider <- predict(fit, data[rows, ], se.fit = TRUE, unconditional = TRUE)
  s <- summary(fit)
  smooth <- !grepl("nest", rownames(s$s.table))
  found <- list(rows = rows - 1, linear = given$fit, se = given$se.fit, wider_se = wider$se.fit,
                edf = s$edf[smooth], statistic = s$chi.sq[smooth], llf = logLik(fit))
  sprintf('"%s": {"data": "%s", "family": "%s",\n  %s}', ours, name, family,
          paste(sprintf('"%s": %s', names(found), sapply(found, numbers)), collapse = ",\n  "))
}

fits <- c(
  sapply(c("tp", "cr", "ps"), function(bs) {
    text <- sprintf("disasters ~ s(year, bs='%s')", bs)
    entry("coal", text, text)
  }),
  entry("owls", "calls ~ s(arrival, bs='cc', period=(21, 30))", "calls ~ s(arrival, bs='cc')",
        knots = list(arrival = c(21, 30))),
  entry("owls", "calls ~ food + s(arrival, by=food)", "calls ~ food + s(arrival, by=food)",
        "negativebinomial"),
  entry("owls", "calls ~ s(arrival, by=brood)", "calls ~ s(arrival, by=brood)"),
  entry("biochemists", "art ~ s(ment, phd, bs='te')", "art ~ te(ment, phd)"),
  entry("nc_sids", "deaths ~ np.log(births) + s(east, north)", "deaths ~ log(births) + s(east, north)")
)
zeros <- glmmTMB(calls ~ food + (1 | nest), read("owls"), nbinom2, ziformula = ~food, REML = TRUE)
writeLines(
  sprintf('{"gam": {\n%s},\n"zero_inflated_reml": %.5f}', paste(fits, collapse = ",\n"), logLik(zeros)),
  "tests/reference/smooths.json"
)
