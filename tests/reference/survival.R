# Writes survival.csv.xz and survival.json: simulated times, and what survival and mgcv make of them.
# Run it in this folder.
library(survival)
library(mgcv)
set.seed(17)
n <- 400
s <- seq(0, 1, length.out = 25)
X <- matrix(rnorm(n * 8), n) %*% (cos(pi * outer(0:7, s)) / (1:8))
d <- data.frame(age = round(rnorm(n, 60, 10)), arm = sample(c("a", "b"), n, TRUE),
                z = runif(n), site = sample(20, n, TRUE))
quadrature <- c(0.5, rep(1, 23), 0.5) / 24
eta <- 0.03 * (d$age - 60) - 0.5 * (d$arm == "b") + sin(4 * d$z) / 2 +
  rnorm(20, 0, 0.4)[d$site] + drop(X %*% (quadrature * (2 - 5 * s^2)))
# A bathtub hazard, which no parametric family here has.
latent <- pmin((rexp(n) / exp(eta) * 6)^1.6, 7 * (rexp(n) / exp(eta))^0.25)
end <- runif(n, 1, 12)
d$time <- signif(pmin(latent, end), 6)
d$died <- as.integer(latent <= end)
d$year <- ceiling(d$time)
# The same times, censored in every way.
d$how <- sample(c("none", "left", "right", "interval"), n, TRUE)
d$how[d$how == "left" & latent > 3 | d$how == "right" & latent < 4] <- "none"
d$low <- signif(ifelse(d$how == "left", 3, ifelse(d$how == "right", 4, ifelse(
  d$how == "interval", latent * runif(n, 0.5, 1), latent))), 6)
d$high <- signif(ifelse(d$how == "interval", latent * runif(n, 1, 2), NA), 6)
X <- round(X, 4)
colnames(X) <- sprintf("x_%.10f", s)
write.csv(cbind(d, X), xzfile("survival.csv.xz"), row.names = FALSE, na = "")

out <- list()
code <- c(right = 0, none = 1, left = 2, interval = 3)[d$how]
responses <- list(right = Surv(d$time, d$died), mixed = Surv(d$low, d$high, code, type = "interval"))
laws <- c(normal = "gaussian", lognormal = "lognormal", weibull = "weibull", log_logistic = "loglogistic")
for (kind in names(responses)) for (family in names(laws)) {
  fit <- survreg(responses[[kind]] ~ age + arm, d, dist = laws[[family]])
  out$survreg[[kind]][[family]] <- list(
    coefficients = unname(c(coef(fit), log(fit$scale))), se = unname(sqrt(diag(vcov(fit)))),
    log_likelihood = fit$loglik[2])
}

d$S <- matrix(s, n, 25, byrow = TRUE)
d$L <- sweep(sweep(X, 2, colMeans(X)), 2, quadrature, "*")
d$site <- factor(d$site)
for (clock in c("time", "year")) {
  d$t <- d[[clock]]
  fit <- gam(t ~ age + arm + s(S, by = L, bs = "ps", k = 20, m = c(2, 1)) + s(z, bs = "ps") +
               s(site, bs = "re"), cox.ph(), d, weights = died,
             knots = list(S = (-3:20) / 17, z = min(d$z) + diff(range(d$z)) * (-3:10) / 7))
  own <- fit$smooth[[1]]$first.para:fit$smooth[[1]]$last.para
  B <- PredictMat(fit$smooth[[1]], data.frame(S = s, L = 1))
  rows <- d[rep(1:5, each = 3), ]
  rows$t <- rep(c(1, 3, 6), 5)
  alive <- predict(fit, rows, type = "response", se.fit = TRUE)
  out$cox[[clock]] <- list(
    coefficients = unname(coef(fit)[1:2]), se = unname(sqrt(diag(fit$Vp))[1:2]),
    beta = c(B %*% coef(fit)[own]), beta_se = sqrt(rowSums(B %*% fit$Vp[own, own] * B)),
    survival = c(alive$fit), survival_se = c(alive$se.fit))
}

plain <- coxph(Surv(time, died) ~ age + arm, d, ties = "breslow")
out$zph <- unname(cox.zph(plain)$table[1:2, "chisq"])
out$concordance <- concordance(Surv(year, died) ~ age, d)$concordance
curve <- summary(survfit(Surv(year, died) ~ 1, d, conf.type = "log-log"), times = 1:6)
out$kaplan_meier <- list(survival = curve$surv, lower = curve$lower, upper = curve$upper)
out$versions <- sapply(c("survival", "mgcv"), function(x) format(packageVersion(x)))
jsonlite::write_json(out, "survival.json", digits = 8, auto_unbox = TRUE)
