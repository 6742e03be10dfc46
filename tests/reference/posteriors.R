# The posteriors under the paper's priors, by importance sampling: Rscript posteriors.R DRAWS [write]
source("parts.R")
draws <- as.integer(commandArgs(TRUE)[1]); set.seed(1)

# `r` is NA to estimate it, Inf for the lognormal-Poisson, or its fixed value.
posterior <- function(r, m) {
  x <- model.matrix(m); y <- m$y; p <- ncol(x); offset <- if (is.null(m$offset)) 0 else m$offset
  loglike <- function(b, sigma2, log_r) sum(lgnb_density(y, drop(x %*% b) + offset, sigma2, exp(-log_r)))
  log_prior <- function(b, sigma2, log_r) {  # of b, log(sigma2) and log(r), every hyperprior integrated out
    b[1] <- b[1] - sigma2 / 2 - if (is.finite(log_r)) log_r else 0
    -0.51 * sum(log1p(b^2 / 0.02)) - 0.01 * (log(sigma2) + 1 / sigma2) +
      if (is.na(r)) 0.01 * log_r - 0.02 * (max(log_r - log(0.01), 0) + log1p(exp(-abs(log_r - log(0.01))))) else 0
  }
  # The proposal: a t for the coefficients, and cells of the dispersions, which widen along the plateau of r.
  ends <- list(seq(-7.5, 0.5, 0.25), if (is.na(r)) c(seq(0, 6, 0.25), 6 * 1.3^(1:21)) else rep(log(r), 2))
  cells <- expand.grid(i = seq_along(ends[[1]][-1]), j = seq_along(ends[[2]][-1]))
  width <- if (is.na(r)) diff(ends[[2]])[cells$j] else rep(0, nrow(cells))
  place <- function(cell, u) list(exp(ends[[1]][cells$i[cell]] + 0.25 * u[1]), ends[[2]][cells$j[cell]] + width[cell] * u[2])
  height <- sapply(seq_along(width), function(cell) {
    point <- c(list(coef(m)), place(cell, c(0.5, 0.5))); do.call(loglike, point) + do.call(log_prior, point)
  })
  height <- 0.7 * (height - max(height)); root <- 1.1 * t(chol(vcov(m)))
  found <- replicate(draws, {
    cell <- sample.int(length(width), 1, prob = exp(height) * if (is.na(r)) width else 1)
    z <- rnorm(p) / sqrt(rchisq(1, 15) / 15); point <- c(list(drop(coef(m) + root %*% z)), place(cell, runif(2)))
    value <- do.call(loglike, point)
    c(value + do.call(log_prior, point) - height[cell] + (15 + p) / 2 * log1p(sum(z^2) / 15), value, unlist(point))
  })
  w <- exp(found[1, ] - max(found[1, ])); w <- w / sum(w)
  b <- found[2 + 1:p, ]; sigma2 <- found[p + 3, ]; log_r <- found[p + 4, ]; alpha <- exp(-log_r)
  kappa <- exp(sigma2) * (1 + alpha) - 1; average <- function(v) drop(v %*% w); spread <- function(v) sqrt(average((v - average(v))^2))
  mu <- average(exp(x %*% b + offset)); llf <- loglike(average(b), average(sigma2), -log(average(alpha)))
  list(coef = average(b), coef_sd = spread(b), sigma2 = average(sigma2), sigma2_sd = spread(sigma2),
       kappa = average(kappa), kappa_sd = spread(kappa), alpha = average(alpha), alpha_sd = spread(alpha),
       pearson_chi2 = sum((y - mu)^2 / (mu + average(kappa) * mu^2)), llf = llf, dic = 2 * llf - 4 * average(found[2, ]),
       prob_r_above_1000 = average(log_r > log(1000)), log_r_median = sort(log_r)[which(cumsum(w[order(log_r)]) >= 0.5)[1]],
       ess = 1 / sum(w^2))
}
for (name in names(formulas)) {
  file <- paste0(name, ".json"); r <- c(lgnb_posterior = NA, lognormal_poisson_posterior = Inf, lgnb_r1000_posterior = 1000)
  renew(file, lapply(r[names(r) %in% names(read_json(file))], posterior, MASS::glm.nb(formulas[[name]], read(name))))
}
