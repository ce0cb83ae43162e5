"""A summary names things as its reader knows them, in Python and in the command."""

import numpy as np

import bayes_sofr as bs
from bayes_sofr.base.messages import for_command

rng = np.random.default_rng(0)
Z = rng.random(120)
Y = np.sin(4 * Z) + rng.normal(0, 0.3, 120)


def test_the_scale_of_a_smooth_terms_prior_is_called_its_prior_sd():
    summary = bs.Model("y ~ s(z)", {"y": Y, "z": Z}).fit("laml").summary()
    assert summary.tables["Standard deviations"]["meaning"].tolist() == ["prior sd"]


def test_the_remark_on_class_labels_names_the_argument_or_the_flag():
    grades = np.digitize(Y, [0, 0.7]) + 1
    summary = bs.Model("y ~ z", {"y": grades, "z": Z}, "ordered").fit("laml").summary()
    (remark,) = (text for text in summary.notes if "by its position" in text)
    assert remark.endswith("pass labels=True.")
    assert for_command(remark).endswith("use bayes-sofr predict --labels.")


def test_the_command_is_not_advised_a_bootstrap_that_it_cannot_ask_for():
    summary = bs.boost(bs.Model("y ~ s(z)", {"y": Y, "z": Z}), mstop=100).summary()
    (remark,) = (text for text in summary.notes if "no intervals" in text)
    assert remark.endswith("pass resampling=bs.Bootstrap(100).")
    assert for_command(remark).endswith("have no intervals.")
