"""Component-wise gradient boosting for GAMLSS (Mayr et al. 2012; Thomas et al. 2018).

A *fold* is one set of training weights. A *path* is one run of the algorithm on a fold, with its
own stopping iterations (`mstop`). Many runs advance together, in arrays whose leading axes are
(folds, paths). An integer `parameter` is a position among the family's parameters, and a
*constant* parameter is one that has only an intercept.
"""
