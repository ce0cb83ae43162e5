"""The engines that approximate the posterior by Gaussians: "laplace", "laml" and "backfit".

Notation: H is the information matrix of the coefficients, P is their prior precision, which is
diagonal, and eta holds the linear predictors, with shape (parameters, rows). Each penalty has a
prior standard deviation, its "prior sd", and the smoothing parameter is 1 / sd^2.
"""
