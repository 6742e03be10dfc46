# The maximum-likelihood references: Rscript maxima.R [write]
source("parts.R")
suppressMessages({library(MASS); library(glmmTMB); library(pscl); library(sandwich)})

errors <- function(covariance) sqrt(diag(covariance))
tight <- glm.control(1e-12, 100)

# Likelihoods that are written out here. The search is over the roots of the dispersions.
maximise <- function(density, m, start) {
  x <- model.matrix(m); p <- ncol(x); offset <- if (is.null(m$offset)) 0 else m$offset
  root <- t(chol(vcov(m)))
  coefficients <- function(v) drop(coef(m) + root %*% v[1:p])
  loss <- function(v) -sum(density(m$y, drop(x %*% coefficients(v)) + offset, (v[-(1:p)] / 30)^2 + 1e-12))
  best <- optim(c(numeric(p), 30 * sqrt(start)), loss, method = "BFGS", control = list(reltol = 1e-14, maxit = 500))
  list(coef = coefficients(best$par), theta = (best$par[-(1:p)] / 30)^2, llf = -best$value,
       mu = exp(drop(x %*% coefficients(best$par)) + offset))
}
criteria <- function(m) list(coef = coef(m), llf = c(logLik(m)), aic = AIC(m), bic = BIC(m),
  deviance = deviance(m), pearson_chi2 = sum(residuals(m, "pearson")^2))

plain <- function(formula, d) {
  poisson <- glm(formula, poisson, d, control = tight); nb2 <- glm.nb(formula, d, control = tight)
  root <- t(chol(vcov(nb2))) * 10; d$x <- model.matrix(nb2) %*% root; d$y <- nb2$y
  d$shift <- if (is.null(nb2$offset)) 0 else nb2$offset
  joint <- function(family) {  # on whitened columns, for the sake of glmmTMB's numerical Hessian
    m <- glmmTMB(y ~ 0 + x + offset(shift), d, family = family, start = list(beta = solve(root, coef(nb2))))
    list(coef = drop(root %*% fixef(m)$cond), se = errors(root %*% vcov(m)$cond %*% t(root)), alpha = sigma(m), llf = c(logLik(m)))
  }
  y <- poisson$y; mu <- fitted(poisson); alpha <- 1 / nb2$theta
  gaussian <- maximise(function(y, eta, a) actuar::dpoisinvgauss(y, exp(eta), dispersion = a / exp(eta), log = TRUE), nb2, alpha)
  lognormal <- maximise(function(y, eta, s) lgnb_density(y, eta, s, 0), nb2, alpha)
  lgnb <- maximise(function(y, eta, s) lgnb_density(y, eta, s[1], s[2]), nb2, c(alpha, alpha) / 2)
  list(
    poisson = c(criteria(poisson), list(se = errors(vcov(poisson)), se_hc0 = errors(sandwich(poisson)),
      cameron_trivedi_nb2_z = coef(summary(lm(I(((y - mu)^2 - y) / mu) ~ 0 + mu)))[3])),
    nb2 = c(criteria(nb2), list(alpha = alpha, se = joint(nbinom2)$se)),
    nb1 = joint(nbinom1),
    inverse_gaussian_poisson = with(gaussian, list(coef = coef, alpha = theta, llf = llf,
      pearson_chi2 = sum((y - mu)^2 / (mu + theta * mu^2)))),
    lognormal_poisson = with(lognormal, list(coef = coef, sigma2 = theta, llf = llf)),
    lgnb = with(lgnb, list(coef = coef, sigma2 = theta[1], alpha = theta[2], llf = llf)))
}
zeros <- function(fitter, dist) {
  m <- fitter(art ~ fem + mar + kid5 + phd + ment, read("biochemists"), dist = dist, reltol = 1e-14)
  list(coef = coef(m, "count"), zero_coef = coef(m, "zero"), se = errors(vcov(m, "count")),
       alpha = if (dist == "negbin") 1 / m$theta else 0, llf = c(logLik(m)))
}
for (name in names(formulas)) renew(paste0(name, ".json"), plain(formulas[[name]], read(name)))
renew("biochemists.json", list(
  zero_inflated_poisson = zeros(zeroinfl, "poisson"), zero_inflated_nb2 = zeros(zeroinfl, "negbin"),
  hurdle_poisson = zeros(hurdle, "poisson"), hurdle_nb2 = zeros(hurdle, "negbin")))

# Absorbed effects, as dummies
dummies <- function(m, d, clusters) list(nobs = nobs(m), coef = coef(m)[2:3], se_hc0 = errors(sandwich(m))[2:3],
  se_cluster_uncorrected = lapply(setNames(nm = clusters), function(way)
    unname(errors(vcovCL(m, d[strsplit(way, "+", fixed = TRUE)[[1]]], type = "HC0", cadjust = FALSE))[2:3])))
patents <- read("patents"); firms <- subset(patents, ave(patents, firm) > 0); fatalities <- read("fatalities")
formula <- patents ~ log_rd + log_spillover + factor(firm) + factor(year)
m <- glm(formula, poisson, firms, control = tight); nb2 <- glm.nb(formula, firms)
renew("absorbed.json", list(
  patents_poisson = c(dummies(m, firms, c("firm", "firm+year")), list(llf = c(logLik(m)), se = errors(vcov(m))[2:3])),
  patents_nb2 = list(nobs = nobs(nb2), llf = c(logLik(nb2)), coef = coef(nb2)[2:3], alpha = 1 / nb2$theta),
  fatalities_ppml = dummies(glm(I(1e4 * fatal / pop) ~ beertax + unemp + state + factor(year), quasipoisson, fatalities, control = tight), fatalities, "state")))

# Mixed models. glmmTMB's dispersion is a size for NB2, so its log changes sign.
mixed <- function(formula, d, family, sign = -1, ...) {
  m <- glmmTMB(formula, d, family = family, ...); parts <- VarCorr(m)$cond
  spread <- function(what, pick) lapply(parts, function(part) unname(pick(attr(part, what))))
  process <- identical(names(parts), "all")
  list(llf = c(logLik(m)), coef = fixef(m)$cond, se = errors(vcov(m)$cond), zero_coef = fixef(m)$zi,
       log_dispersion = sign * fixef(m)$disp, sd = spread("stddev", if (process) function(x) x[1] else identity),
       cor = spread("correlation", function(x) x[2]), range = exp(getME(m, "theta")[2]))
}
epilepsy <- read("epilepsy"); owls <- read("owls"); calls <- calls ~ food + arrival + offset(log(brood)) + (1 | nest)
exact <- lme4::glmer(y ~ lbase + trt + V4 + (1 | subject), epilepsy, poisson, nAGQ = 25)
hurdle <- mixed(calls, owls, truncated_nbinom2, ziformula = ~ food + (1 | nest)); hurdle$zero_coef <- -hurdle$zero_coef
renew("mixed.json", list(
  epilepsy_poisson = mixed(y ~ lbase + trt + V4 + (1 | subject), epilepsy, poisson),
  epilepsy_poisson_quadrature = list(llf = c(logLik(exact)) + sum(dpois(epilepsy$y, epilepsy$y, log = TRUE)),
    coef = fixef(exact), se = errors(as.matrix(vcov(exact))), sd = list(subject = unname(lme4::getME(exact, "theta")))),
  epilepsy_poisson_slope = mixed(y ~ lbase + trt + period + (1 + period | subject), epilepsy, poisson),
  epilepsy_nb2 = mixed(y ~ lbase + trt + V4 + (1 | subject), epilepsy, nbinom2),
  arabidopsis_nb2_nested = mixed(fruits ~ factor(nutrient) + clipping + factor(rack) + status + (1 | population / genotype), read("arabidopsis"), nbinom2),
  patents_nb2_crossed = mixed(patents ~ log_rd + (1 | firm) + (1 | year), patents, nbinom2),
  owls_nb1 = mixed(calls, owls, nbinom1, 1),
  owls_zinb_slope = mixed(calls ~ food + arrival + offset(log(brood)) + (1 + food | nest), owls, nbinom2, ziformula = ~food),
  owls_hurdle = hurdle,
  biochemists_nb2_dispersion = mixed(art ~ fem + kid5 + ment, read("biochemists"), nbinom2, dispformula = ~ fem + ment),
  owls_nb1_dispersion = mixed(calls, owls, nbinom1, 1, dispformula = ~food),
  bids_compoisson = mixed(bids ~ legal_defence + white_knight + premium + size, read("takeover_bids"), compois, 1),
  mites_nb2_gp = mixed(ONOV ~ density + exp(place + 0 | all), transform(read("soil_mites"), place = numFactor(east, north), all = "all"), nbinom2),
  coal_poisson_ar1 = mixed(disasters ~ 1 + ar1(factor(year) + 0 | all), transform(read("coal"), all = "all"), poisson)))

# Several outcomes, with two factors on a grid. The search starts near the stored maximum.
joint <- function(known, d) {
  d <- aggregate(list(times = rep(1, nrow(d))), d[c(known$outcomes, all.vars(reformulate(known$formula)))], sum)
  x <- model.matrix(reformulate(known$formula), d); y <- as.matrix(d[known$outcomes]); m <- ncol(y); p <- ncol(x)
  z <- as.matrix(expand.grid(rep(list(seq(-6, 6, if (m > 2) 0.1 else 0.25)), 2))); z <- z[rowSums(z^2) < 36, ]
  log_prior <- -rowSums(z^2) / 2 - log(sum(exp(-rowSums(z^2) / 2))); gamma <- !is.null(known$alpha)
  unpack <- function(v) list(coef = matrix(v[1:(m * p)], m), loadings = matrix(v[m * p + 1:(2 * m)], m),
                             alpha = if (gamma) tail(v, m)^2 + 1e-7 else rep(1e-7, m))
  both <- function(v) with(unpack(v), {
    eta <- lapply(1:m, function(j) outer(drop(x %*% coef[j, ]) - sum(loadings[j, ]^2) / 2, drop(z %*% loadings[j, ]), "+"))
    logs <- lapply(1:m, function(j) log1p(alpha[j] * exp(eta[[j]]))); r <- 1 / alpha
    total <- Reduce(`+`, lapply(1:m, function(j) y[, j] * eta[[j]] - (y[, j] + r[j]) * logs[[j]]), rep(log_prior, each = nrow(y)))
    top <- apply(total, 1, max); mass <- exp(total - top); sums <- rowSums(mass); mass <- mass / sums * d$times
    by <- sapply(1:m, function(j) {
      i <- seq_len(max(y[, j])) - 1; upto <- function(terms) sum(d$times * c(0, cumsum(terms))[y[, j] + 1])
      ratio <- exp(eta[[j]] - logs[[j]]); slope <- mass * (y[, j] - (1 + alpha[j] * y[, j]) * ratio)
      c(upto(log1p(i * alpha[j]) - log1p(i)), rowSums(slope) %*% x, colSums(slope) %*% z - sum(slope) * loadings[j, ],
        upto(i / (1 + i * alpha[j])) + sum(mass * (r[j]^2 * logs[[j]] - (y[, j] + r[j]) * ratio)))
    })
    list(value = sum(d$times * (top + log(sums)), by[1, ]), gradient = c(t(by[1 + 1:(p + 2), ]), if (gamma) 2 * tail(v, m) * by[p + 4, ]))
  })
  axes <- princomp(log(y + 0.5), cor = TRUE)$loadings[, 1:2]
  start <- c(known$coef, axes / sqrt(rowSums(axes^2)) * sqrt(known$sigma2), if (gamma) sqrt(known$alpha + 0.05))
  last <- NULL; at <- function(v) { if (!identical(v, last$v)) last <<- c(both(v), list(v = v)); last }
  best <- nlminb(start, function(v) -at(v)$value, function(v) -at(v)$gradient, control = list(iter.max = 500, eval.max = 700))
  with(unpack(best$par), list(llf = -best$objective, coef = coef, sigma2 = rowSums(loadings^2), alpha = alpha,
                              correlation_of_first_two = cov2cor(tcrossprod(loadings))[1, 2]))
}
stored <- read_json("joint.json", simplifyVector = TRUE)
renew("joint.json", Map(joint, stored, lapply(c("health_visits", "health_visits", "soil_mites"), read)))
