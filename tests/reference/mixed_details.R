# Effects, prediction errors and profile intervals: Rscript mixed_details.R
library(glmmTMB)
d <- read.csv("../../lgnb_sm/datasets/epilepsy.csv")
slopes <- glmmTMB(y ~ lbase + trt + period + (1 + period | subject), d, family = poisson)
effects <- as.data.frame(ranef(slopes))
nb2 <- glmmTMB(y ~ lbase + trt + V4 + (1 | subject), d, family = nbinom2)
limits <- sapply(5:6, function(j) confint(TMB::tmbprofile(nb2$obj, j, ystep = 0.01, trace = FALSE)))
jsonlite::write_json(list(
  effects = effects$condval, effect_sds = effects$condsd,
  prediction_se = predict(slopes, head(d, 8), type = "response", se.fit = TRUE)$se.fit,
  nb2_profile = rbind(rev(exp(-limits[, 1])), exp(limits[, 2])),
  R = R.version.string, glmmTMB = format(packageVersion("glmmTMB"))
), "mixed_details.json", digits = 8, auto_unbox = TRUE)
