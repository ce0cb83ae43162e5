import pytest

# The linear models of Tecator are wrong, and say so. Tests of other things may still fit them.
linear_tecator = pytest.mark.filterwarnings(
    "ignore:.*(too coarse a basis|is not linear in|soaking up a wrong mean):bayes_sofr.FitWarning"
)
# Spectra act through their peaks, so a smooth coefficient function is told to be local.
peaked_spectra = pytest.mark.filterwarnings(r"ignore:.*\[narrow-features\]:bayes_sofr.FitWarning")
# "laml" says that its sigma is too small, with many coefficients for the rows.
small_sigma = pytest.mark.filterwarnings("ignore:sigma is about .* too small:bayes_sofr.FitWarning")
# A normal model of the simulated order book says that its errors, which are t, have heavy tails.
normal_returns = pytest.mark.filterwarnings(r"ignore:.*\[heavy-tails\]:bayes_sofr.FitWarning")
# The reference model of dti has no effect for a patient, and says that the visits are correlated.
repeated_visits = pytest.mark.filterwarnings(
    r"ignore:.*\[correlated-in-groups\]:bayes_sofr.FitWarning"
)
