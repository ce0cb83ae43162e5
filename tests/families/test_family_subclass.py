"""A subclass of `Family` that is written with the names and plain types of the third release."""

import numpy as np
import pytest

import bayes_sofr as bs
from bayes_sofr.base.messages import for_command
from bayes_sofr.errors import message_of
from bayes_sofr.families.backends import Math
from bayes_sofr.families.base import Family, Parameter, Pull, scipy_stats


class Exponential(Family):
    name = "exponential"
    support = "positive"
    definitions = (Parameter("mu", "log", "positive", "location", has_units=True),)

    def log_density_in(self, m: Math, y, mu):
        return -y / mu - m.log(mu)

    def scipy_distribution(self, mu):
        return scipy_stats().expon(scale=mu)

    def start(self, response):
        return {"mu": response.mean}

    def pymc_distribution(self, mu):
        return "Exponential", {"lam": 1 / mu}

    def pulls(self, response) -> list[Pull]:
        return []

    def skew(self, response, eta, covariance):
        return self.skew_from_curvature(response, eta, covariance)


TIMES = np.random.default_rng(0).exponential(3, 200)


def test_a_subclass_finds_the_sample_mean():
    fit = bs.Model("y ~ 1", {"y": TIMES}, Exponential()).fit("laml")
    assert fit.predict({"y": [1.0]})["mu"].iloc[0] == pytest.approx(TIMES.mean(), rel=0.02)


def test_a_subclass_may_give_its_warning_as_plain_text():
    class Unreliable(Exponential):
        def doubt_about_mode(self, parameters):
            return "The {mode} is one of many."

    (note,) = Unreliable().mode_warnings({})
    assert note.text == "The {mode} is one of many. [unreliable-mode]"
    with pytest.warns(bs.FitWarning, match="is one of many"):
        bs.Model("y ~ 1", {"y": TIMES}, Unreliable()).fit("laml")


def test_the_remedy_for_many_local_maxima_has_the_commands_spelling():
    family = bs.families.get("power_exponential")
    assert family.mode_warnings({"nu": np.array([2.0])}) == []
    (note,) = family.mode_warnings({"nu": np.array([0.5])})
    assert 'method="nuts"' in note.text
    assert "--method nuts" in for_command(note.text)


@pytest.mark.parametrize("name", ["cox", "multinomial"])
def test_a_fixed_link_is_refused_in_the_commands_spelling(name):
    family = bs.families.get(name).with_levels(("a", "b"))
    with pytest.raises(bs.InputError, match="Leave out links=") as raised:
        family.with_links({family.parameters[0]: "log"})
    assert "Leave out --link." in for_command(message_of(raised.value))
