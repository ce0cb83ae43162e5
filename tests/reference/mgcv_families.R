# Makes mgcv_families.csv (simulated data) and mgcv_families.json (mgcv's fits of them).
# Run it in this folder: Rscript mgcv_families.R
library(mgcv)
library(jsonlite)

set.seed(1)
n <- 400
k <- 10
grid <- seq(0, 1, length.out = 21)
step <- c(0.5, rep(1, 19), 0.5) / 20
x <- round(matrix(rnorm(n * 7), n) %*% cos(pi * outer(0:6, grid)) + rnorm(n * 21, sd = 0.2), 2)
colnames(x) <- paste0("x_", grid)
z <- round(runif(n, -1, 1), 2)
L <- sweep(sweep(x, 2, colMeans(x)), 2, step, "*")
first <- drop(L %*% (1.5 * sin(2 * pi * grid)))
second <- drop(L %*% (0.9 * cos(pi * grid) - 0.6 * sin(3 * pi * grid)))
shape <- exp(-2 * (-0.8 + second / 2))
odds <- cbind(1, exp(first + z / 2), exp(0.3 + 1.5 * second))
table <- data.frame(
  count = rpois(n, exp(1 + z / 2 + first)),
  event = rbinom(n, 1, plogis(z / 2 + 1.5 * first)),
  size = signif(rgamma(n, shape, shape / exp(1 + z / 2 + first)), 5),
  class = apply(odds, 1, function(o) sample(0:2, 1, prob = o)),
  z = z
)
write.csv(cbind(table, x), "mgcv_families.csv", row.names = FALSE, quote = FALSE)

data <- c(table, list(L = L, S = matrix(grid, n, length(grid), byrow = TRUE)))
knots <- list(S = (-3:k) / (k - 3))
right <- "~ z + s(S, by = L, bs = 'ps', k = k, m = c(2, 1))"

# `factors` carry mgcv's predictors to ours.
reference <- function(response, family, name, parameters, factors = rep(1, length(parameters))) {
  formulas <- lapply(paste(c(response, rep("", length(parameters) - 1)), right), as.formula)
  fit <- gam(if (length(formulas) > 1) formulas else formulas[[1]], family, data,
    knots = knots, method = "REML", control = gam.control(newton = list(conv.tol = 1e-9))
  )
  effects <- lapply(seq_along(parameters), function(q) {
    smooth <- fit$smooth[[q]]
    own <- smooth$first.para:smooth$last.para
    basis <- factors[q] * PredictMat(smooth, data.frame(S = grid, L = 1))
    list(
      parameter = parameters[q], edf = sum(fit$edf[own]), estimate = drop(basis %*% coef(fit)[own]),
      se = sqrt(rowSums(basis %*% fit$Vp[own, own] * basis))
    )
  })
  list(response = response, family = name, effects = effects)
}

write_json(list(
  reference("count", poisson(), "poisson", "mu"),
  reference("event", binomial(), "bernoulli", "mu"),
  # gammals models log sigma^2.
  reference("size", gammals(link = list("identity", "identity")), "gamma", c("mu", "sigma"), c(1, 0.5)),
  reference("class", multinom(K = 2), "multinomial", c("mu_1", "mu_2"))
), "mgcv_families.json", auto_unbox = TRUE, digits = 6)
