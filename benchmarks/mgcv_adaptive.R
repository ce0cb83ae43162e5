# Fits mgcv's adaptive smooth as a coefficient function, for where.py. It takes a folder with
# request.json and the data sets, and writes each fit's estimate and covariance on the grid.
suppressMessages({library(mgcv); library(jsonlite)})

folder <- commandArgs(trailingOnly = TRUE)[1]
request <- fromJSON(file.path(folder, "request.json"))
points <- length(request$grid)
at <- matrix(request$grid, request$rows, points, byrow = TRUE)
input <- file(file.path(folder, "data"), "rb")
output <- file(file.path(folder, "fits"), "wb")
for (number in seq_len(request$count)) {
  y <- readBin(input, "double", request$rows)
  weighted <- matrix(readBin(input, "double", request$rows * points), request$rows)
  term <- 's(at, by = weighted, bs = "ad", k = 30, m = 5)'
  fit <- suppressWarnings(switch(request$model,
    normal = gam(as.formula(paste("y ~", term)), method = "REML"),
    bernoulli = gam(as.formula(paste("y ~", term)), family = binomial, method = "REML"),
    sigma = gam(list(y ~ 1, as.formula(paste("~", term))), family = gaulss(b = 0))))
  smooth <- fit$smooth[[1]]
  basis <- PredictMat(smooth, data.frame(at = request$grid, weighted = 1))
  own <- smooth$first.para:smooth$last.para
  covariance <- vcov(fit, unconditional = TRUE)[own, own]
  writeBin(c(basis %*% coef(fit)[own], basis %*% covariance %*% t(basis)), output)
}
close(output)
