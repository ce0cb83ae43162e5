# The p-value of mgcv's summary.gam for one signal term, for each of many responses.
#   Rscript whether_worker.R CURVES.csv RESPONSES.csv PARAMETER
# The first row of CURVES is the grid, and the others are centred curves times quadrature weights.
suppressMessages(library(mgcv))
arguments <- commandArgs(TRUE)
curves <- as.matrix(read.csv(arguments[1], header = FALSE))
responses <- as.matrix(read.csv(arguments[2], header = FALSE))
grid <- curves[1, ]
x <- curves[-1, ]
data <- list(y = responses[1, ], x = x, at = matrix(grid, nrow(x), ncol(x), byrow = TRUE))
knots <- list(at = min(grid) + diff(range(grid)) / 17 * (-3:20))
term <- '~ s(at, by = x, bs = "ps", m = c(2, 1), k = 20)'
setup <- if (arguments[3] == "mu") {
  gam(as.formula(paste("y", term)), data = data, knots = knots, fit = FALSE)
} else {
  gam(list(y ~ 1, as.formula(term)), data = data, knots = knots, family = gaulss(b = 0), fit = FALSE)
}
for (row in seq_len(nrow(responses))) {
  setup$y <- responses[row, ]
  cat(summary(gam(G = setup, method = "REML"))$s.table[1, "p-value"], "\n")
}
