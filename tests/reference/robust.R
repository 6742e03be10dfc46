# Writes robust.json: sandwich covariances, a quasi-Poisson fit and a profile interval.
# Run from this folder with Rscript; needs MASS, sandwich and jsonlite.
d <- read.csv("../../lgnb_sm/datasets/epilepsy.csv")
f <- y ~ trt + lbase + lage + V4
tight <- glm.control(epsilon = 1e-12, maxit = 100)
fit <- glm(f, poisson, d, control = tight)
se <- function(v) unname(sqrt(diag(v)))

nb <- MASS::glm.nb(f, d, control = tight)
drop <- function(alpha) {
  held <- glm(f, MASS::negative.binomial(1 / alpha), d, control = tight)
  nb$twologlik - 2 * sum(dnbinom(d$y, size = 1 / alpha, mu = fitted(held), log = TRUE))
}
limit <- function(range) uniroot(function(a) drop(a) - qchisq(0.95, 1), range, tol = 1e-10)$root

jsonlite::write_json(list(
  HC0 = se(sandwich::vcovHC(fit, "HC0")),
  HC1 = se(sandwich::vcovHC(fit, "HC1")),
  cluster = se(sandwich::vcovCL(fit, d$subject, type = "HC1")),
  HAC = se(sandwich::NeweyWest(fit, lag = 3, prewhite = FALSE)),
  quasi = se(vcov(glm(f, quasipoisson, d, control = tight))),
  alpha_profile = c(limit(c(0.1, 1 / nb$theta)), limit(c(1 / nb$theta, 1))),
  versions = c(R.version.string, paste("MASS", packageVersion("MASS")),
               paste("sandwich", packageVersion("sandwich")))
), "robust.json", digits = NA, pretty = TRUE)
