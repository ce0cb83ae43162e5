# Fits Gaussian location-scale signal regressions by mgcv: one JSON request a line on stdin,
# one JSON answer a line on stdout. peers.py writes the requests.
suppressMessages({library(mgcv); library(jsonlite)})

answer <- function(request) {
  stream <- file(request$file, "rb")
  on.exit(close(stream))
  data <- lapply(request$widths, function(width) {
    values <- readBin(stream, "double", request$rows * width)
    if (width == 1) values else matrix(values, request$rows)
  })
  knots <- list()
  for (name in names(request$grids)) {
    grid <- request$grids[[name]]
    data[[name]] <- matrix(grid, request$rows, length(grid), byrow = TRUE)
    knots[[name]] <- min(grid) + diff(range(grid)) / 17 * (-3:20)
  }
  formulas <- lapply(request$formulas, as.formula)
  seconds <- numeric(request$repeats)
  for (run in seq_along(seconds)) {
    started <- Sys.time()
    fit <- gam(formulas, data = data, knots = knots, family = gaulss(b = 0),
               optimizer = request$optimizer)
    seconds[run] <- as.numeric(Sys.time() - started, units = "secs")
  }
  effects <- lapply(fit$smooth, function(smooth) {
    at <- setNames(data.frame(request$grids[[smooth$term]], 1), c(smooth$term, smooth$by))
    basis <- PredictMat(smooth, at)
    own <- smooth$first.para:smooth$last.para
    se <- function(covariance) sqrt(rowSums(basis %*% covariance[own, own] * basis))
    list(estimate = drop(basis %*% coef(fit)[own]), se = se(vcov(fit)),
         corrected_se = se(vcov(fit, unconditional = TRUE)))
  })
  list(seconds = I(seconds), effects = effects,
       intercepts = unname(coef(fit)[grep("Intercept", names(coef(fit)))]))
}

input <- file("stdin", "r")
while (length(line <- readLines(input, 1))) {
  result <- tryCatch(suppressWarnings(answer(fromJSON(line))),
                     error = function(error) list(error = conditionMessage(error)))
  cat(toJSON(result, digits = NA, auto_unbox = TRUE), "\n", sep = "")
  flush(stdout())
}
