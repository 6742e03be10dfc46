# What maxima.R and posteriors.R share. Run those here, with the unshipped data in LGNB_SM_DATA.
# They print each entry's largest relative gap to the stored one. Given "write", they replace it.
library(jsonlite)

read <- function(name) {
  shipped <- file.path("../../lgnb_sm/datasets", paste0(name, ".csv"))
  read.csv(if (file.exists(shipped)) shipped else file.path(Sys.getenv("LGNB_SM_DATA"), basename(shipped)))
}
renew <- function(file, entries) {
  stored <- read_json(file, simplifyVector = TRUE)
  for (name in names(entries)) {
    keys <- intersect(names(stored[[name]]), names(entries[[name]]))
    old <- unlist(stored[[name]][keys]); new <- unlist(entries[[name]][keys])
    stopifnot(length(old) == length(new))
    cat(sprintf("%-18s %-28s %.1e\n", file, name, max((abs(new - old) / (1 + abs(old)))[names(old) != "ess"])))
    stored[[name]][keys] <- lapply(entries[[name]][keys], function(x) if (is.list(x)) x else unname(x))
  }
  if ("write" %in% commandArgs(TRUE)) write_json(stored, file, digits = 10, auto_unbox = TRUE, null = "null")
}
formulas <- list(nascar = leadchanges ~ laps + drivers + trklen, biochemists = art ~ fem + mar + kid5 + phd + ment,
  motorins = Claims ~ factor(Kilometres) + factor(Bonus) + factor(Make) + offset(log(Insured)))

# The log of the LGNB probability, by 15-node adaptive Gauss-Hermite quadrature.
hermite <- local({
  jacobi <- matrix(0, 15, 15); jacobi[cbind(2:15, 1:14)] <- sqrt(1:14)
  with(eigen(jacobi, TRUE), list(x = values, w = vectors[1, ]^2))
})
lgnb_density <- function(y, eta, sigma2, alpha) {
  centre <- eta - sigma2 / 2; mode <- centre + (log(y + 0.5) - centre) * sigma2 / (sigma2 + alpha + 1 / (y + 0.5))
  for (step in 1:8) {
    mu <- exp(mode); curvature <- (1 + alpha * y) * mu / (1 + alpha * mu)^2 + 1 / sigma2
    mode <- mode + pmin(((y - mu) / (1 + alpha * mu) - (mode - centre) / sigma2) / curvature, 1)
  }
  t <- mode + outer(curvature^-0.5, hermite$x)
  count <- if (alpha > 1e-9) dnbinom(y, 1 / alpha, mu = exp(t)) else dpois(y, exp(t))
  log(drop((count * dnorm(t, centre, sqrt(sigma2))) %*% (hermite$w / dnorm(hermite$x))) / sqrt(curvature))
}
