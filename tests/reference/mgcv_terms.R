# Writes mgcv_terms.csv (simulated data) and mgcv_terms.json (mgcv's fits) in this folder.
suppressMessages({library(mgcv); library(jsonlite)})
set.seed(1)
n <- 300
grid <- seq(0, 1, length.out = 25)
a <- round(runif(n), 4); b <- round(runif(n, -1, 1), 4)
g <- factor(sample(c("p", "q"), n, TRUE)); id <- factor(sample(20, n, TRUE))
x <- round(matrix(rnorm(n * 8), n) %*% (sin(outer(pi * (1:8 - 0.5), grid)) / sqrt(1:8)), 3)
X <- sweep(scale(x, scale = FALSE), 2, c(0.5, rep(1, 23), 0.5) / 24, "*")
S <- matrix(grid, n, 25, byrow = TRUE); A <- matrix(a, n, 25)
along <- function(beta) drop(X %*% beta)
noise <- function(log_sd = 0) rnorm(n) * 0.4 * exp(log_sd)
responses <- round(data.frame(
  y_s = sin(6 * a) + noise(cos(3 * b) / 2),
  y_s_by = ifelse(g == "p", sin(6 * a), 4 * (a - 0.5)^2) + noise(),
  y_te = sin(4 * a) * cos(2 * b) + noise(),
  y_re = rnorm(20)[id] + b * rnorm(20, 0, 0.5)[id] + noise(rnorm(20, 0, 0.4)[id]),
  y_by_number = b * along(4 * sin(5 * grid)) + noise(),
  y_by_level = ifelse(g == "p", along(4 * sin(5 * grid)), along(4 * grid^2)) + noise(),
  y_over = sin(4 * a) * along(4 * cos(4 * grid)) + noise()), 4)
curves <- setNames(data.frame(x), paste0("x_", signif(grid, 10)))
write.csv(cbind(responses, a, b, g, id, curves), "mgcv_terms.csv", row.names = FALSE, quote = FALSE)

data <- c(responses, list(a = a, b = b, g = g, id = id, S = S, A = A, X = X, Xb = X * b,
                          Xp = X * (g == "p"), Xq = X * (g == "q")))
even <- function(v, k) min(v) + diff(range(v)) / (k - 3) * (-3:k)
case <- function(ours, theirs, knots = list(), ...) {
  fit <- gam(theirs, data = data, knots = knots, family = gaulss(b = 0), ...)
  link <- predict(fit, se.fit = TRUE)
  list(formulas = I(ours), mu = link$fit[, 1], mu_se = link$se.fit[, 1],
       log_sigma = link$fit[, 2], log_sigma_se = link$se.fit[, 2], edf = sum(fit$edf))
}
cases <- list(
  s = case(c("y_s ~ s(a)", "sigma ~ s(b)"),
           list(y_s ~ s(a, bs = "ps"), ~ s(b, bs = "ps")), list(a = even(a, 10), b = even(b, 10))),
  natural = case('y_s ~ s(a, basis="natural")', list(y_s ~ s(a, bs = "cr"), ~1)),
  thinplate = case('y_s ~ s(a, basis="thinplate")', list(y_s ~ s(a, bs = "tp"), ~1)),
  cyclic = case('y_s ~ s(a, basis="cyclic")', list(y_s ~ s(a, bs = "cp"), ~1)),
  shrink = case("y_s ~ s(a, shrink=True)", list(y_s ~ s(a, bs = "ps"), ~1), list(a = even(a, 10)),
                select = TRUE),
  s_by = case("y_s_by ~ g + s(a, by=g)", list(y_s_by ~ g + s(a, by = g, bs = "ps"), ~1),
              list(a = even(a, 10))),
  te = case("y_te ~ te(a, b)", list(y_te ~ te(a, b, bs = "ps", np = FALSE), ~1),
            list(a = even(a, 5), b = even(b, 5))),
  re = case(c("y_re ~ re(id) + re(id, by=b)", "sigma ~ re(id)"),
            list(y_re ~ s(id, bs = "re") + s(id, b, bs = "re"), ~ s(id, bs = "re"))),
  signal_by_number = case("y_by_number ~ signal(x, by=b)",
    list(y_by_number ~ s(S, by = Xb, bs = "ps", m = c(2, 1), k = 20), ~1), list(S = even(grid, 20))),
  signal_by_level = case("y_by_level ~ signal(x, by=g)",
    list(y_by_level ~ s(S, by = Xp, bs = "ps", m = c(2, 1), k = 20) +
           s(S, by = Xq, bs = "ps", m = c(2, 1), k = 20), ~1), list(S = even(grid, 20))),
  signal_over = case("y_over ~ signal(x, over=a)",
    list(y_over ~ te(S, A, by = X, bs = "ps", m = list(c(2, 1), c(2, 2)), k = c(10, 5), np = FALSE), ~1),
    list(S = even(grid, 10), A = even(a, 5))))
write(toJSON(cases, digits = I(5), auto_unbox = TRUE), "mgcv_terms.json")
