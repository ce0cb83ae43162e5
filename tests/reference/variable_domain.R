# Writes variable_domain.csv.xz: simulated stays of different lengths, and mgcv's fit of death.
# Run it in this folder. Given a table of death and x_1, x_2, ..., and a name, it fits that instead.
library(mgcv)
paths <- commandArgs(TRUE)
if (length(paths)) {
  d <- read.csv(paths[1])
  X <- as.matrix(d[, grep("_[0-9]+$", names(d))])
} else {
  set.seed(17)
  n <- 500
  days <- pmin(1 + rnbinom(n, 2, mu = 11), 40)
  X <- round(8 + rnorm(n, 0, 2) + t(apply(matrix(rnorm(n * 40), n), 1, cumsum)), 1)
  X[col(X) > days] <- NA
  eta <- rowMeans((X - 8) * (1.5 * col(X) / days - 0.4), na.rm = TRUE) - 0.5
  colnames(X) <- paste0("x_", 1:40)
  d <- data.frame(death = rbinom(n, 1, plogis(eta)), X)
}
end <- rowSums(!is.na(X))
S <- col(X)
E <- matrix(end, nrow(X), ncol(X))
W <- ((S <= E) - (S == 1) / 2 - (S == E) / 2) / (E - 1)
W[end == 1, ] <- (S == 1)[end == 1, ]
L <- W * replace(X, is.na(X), 0)
knots <- function(low, high, k) low + (high - low) / (k - 3) * (-3:k)
fit <- gam(d$death ~ te(S, E, by = L, bs = "ps", k = c(10, 5), m = list(c(2, 1), c(2, 2)), np = FALSE),
           knots = list(S = knots(1, max(end), 10), E = knots(min(end), max(end), 5)),
           family = binomial, method = "REML")
d[c("eta", "se")] <- lapply(predict(fit, se.fit = TRUE), signif, 7)
write.csv(d, xzfile(c(paths[-1], "variable_domain.csv.xz")[1]), row.names = FALSE, na = "")
