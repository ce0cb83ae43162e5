"""Component-wise gradient boosting for GAMLSS (Mayr et al. 2012; Thomas et al. 2018)."""
