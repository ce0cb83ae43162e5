"""Survival times: dates, scales, open ends, states in words, and the remedies for each."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import bayes_sofr as bs
from bayes_sofr.api.fit import result_of
from bayes_sofr.base.messages import for_command
from bayes_sofr.base.notes import recorded_warnings
from bayes_sofr.families.response import EXACT
from bayes_sofr.storage.fits import save_predictor
from tests.advice import quick_fit, refusal, response_of, slope

RNG = np.random.default_rng(5)
N = 500
Z = RNG.normal(size=N)
ONSET = np.exp(4 + 0.5 * Z + 0.6 * RNG.normal(size=N))
DIED = ONSET < 120
DAYS = np.ceil(np.minimum(ONSET, 120))
START = pd.Timestamp("2019-01-01") + pd.to_timedelta(RNG.integers(900, size=N), unit="D")
END = START + pd.to_timedelta(DAYS, unit="D")
DATA = pd.DataFrame({"z": Z, "days": DAYS, "died": DIED, "start": START, "end": END})
TYPICAL = {"z": [0.0]}


def true_survival(days):
    return stats.norm.sf(np.log(days), 4, 0.6)


def survival(fit, times):
    return fit.predict_survival(TYPICAL, times)["mean"].to_numpy()


def events(left, data):
    return response_of(f"{left} ~ z", data, "weibull").kinds == EXACT


# Dates and durations


@pytest.mark.parametrize("end", [END, END.date, END.strftime("%d.%m.%Y"), END.to_period("D")])
@pytest.mark.parametrize(
    ("left", "family"),
    [("{} | event(died)", "cox"), ("log({}) | event(died)", "normal"), ("{}", "weibull")],
)
def test_a_date_is_no_time_until_its_start_is_subtracted(end, left, family):
    data = DATA.assign(end=end)
    assert "end - start is in days" in refusal(bs.Model, left.format("end") + "~ z", data, family)
    y = response_of(left.format("end - start") + "~ z", data, family).y
    assert_allclose(y, np.log(DAYS) if "log" in left else DAYS)


def test_a_date_may_be_a_response_whose_origin_does_not_matter():
    assert_array_equal(response_of("end ~ z", DATA).y, (END - pd.Timestamp(0)).days)


def test_a_date_is_no_number_of_trials():
    assert "not counts" in refusal(bs.Model, "days | trials(end) ~ z", DATA, "binomial")


def test_dates_that_are_written_as_numbers_are_not_subtracted():
    numbered = DATA.assign(end=END.strftime("%Y%m%d").astype(int))
    assert "2021-03-01" in refusal(bs.Model, "end - start | event(died) ~ z", numbered, "cox")


@pytest.mark.parametrize("gap", [None, "NaT"])
def test_a_missing_date_costs_its_row(gap, tmp_path):
    data = DATA.assign(end=[gap, *END[1:].strftime("%Y-%m-%d")])
    data.to_csv(tmp_path / "a.csv", index=False)
    with pytest.warns(bs.InputWarning, match="1 of 500 rows"):
        y = response_of("end - start | event(died) ~ z", bs.read_csv(tmp_path / "a.csv"), "cox").y
    assert_array_equal(y, DAYS[1:])


def test_a_word_among_dates_is_the_one_named():
    data = DATA.assign(end=END.strftime("%Y-%m-%d").where(np.arange(N) != 4, "unknown"))
    assert "'unknown' in row 4." in refusal(bs.Model, "end - start ~ z", data, "cox")


def test_a_column_of_durations_needs_a_unit():
    data = DATA.assign(t=END - START)
    assert "/ pd.Timedelta(days=1)" in refusal(bs.Model, "t | event(died) ~ z", data, "cox")
    for formula in ("t ~ z", "z ~ t"):
        assert "plain number" in refusal(bs.Model, formula, data.astype({"t": str}))
    data["t"] /= pd.Timedelta(days=1)
    assert_array_equal(response_of("t | event(died) ~ z", data, "cox").y, DAYS)


def test_survival_takes_durations_only_if_the_response_is_known_to_be_in_days():
    month = pd.to_timedelta([720], unit="h")
    fit = quick_fit("end - start | event(died) ~ z", DATA, "lognormal")
    for times in (month, month.to_numpy().astype("m8[ns]"), month[0]):
        assert_allclose(survival(fit, times), true_survival(30), atol=0.03)
    assert "not dates" in refusal(survival, fit, END[:1])
    assert "at least 0" in refusal(survival, fit, pd.to_timedelta([None]))
    fit = quick_fit("days | event(died) ~ z", DATA, "lognormal")
    assert "/ pd.Timedelta(days=1)" in refusal(survival, fit, month)
    assert_allclose(survival(fit, month / pd.Timedelta(days=1)), true_survival(30), atol=0.03)


# Transformed times


@pytest.mark.parametrize(
    "response", ["log(days)", "log10(days/365)", "days**0.1", "log(end-start)"]
)
def test_survival_at_times_of_a_named_scale_is_that_of_the_time(response):
    fit = quick_fit(f"{response} | event(died) ~ z", DATA)
    scale = "days" if "days" in response else "end-start"
    table = fit.predict_survival(TYPICAL, {scale: [0, 30, 90]})
    assert_allclose(table["mean"], [1, *true_survival([30, 90])], atol=0.03)
    assert table.index.get_level_values("time").tolist() == [0, 30, 90]


def test_plain_times_are_on_the_scale_of_a_transformed_response_and_say_so():
    fit = quick_fit("log(years) | event(died) ~ z", DATA.assign(years=DAYS / 365))
    with recorded_warnings() as recorded:
        survival(fit, [0.1])
    (warning,) = recorded
    assert "times={'years': [0.1]}" in warning.text
    for_flag = float(re.search(r"--survival-at=(\S+)\.$", for_command(warning.text))[1])
    with pytest.warns(bs.InputWarning, match="scale-of-times"):
        plain = survival(fit, [for_flag])
    named = survival(fit, {"log(years)": np.log(0.1)})
    assert_allclose([plain, named, survival(fit, {"years": 0.1})], true_survival(36.5), atol=0.03)
    assert "There are" in refusal(survival, fit, {"days": [30]})
    (line,) = fit.plot_survival(TYPICAL).axes[0].lines
    assert_allclose(line.get_ydata(), true_survival(365 * np.exp(line.get_xdata())), atol=0.03)


def test_a_change_of_unit_warns_only_of_times_in_the_other_unit():
    fit = quick_fit("days/365 | event(died) ~ z", DATA, "lognormal")
    assert_allclose(survival(fit, [0.1, 1]), true_survival([36.5, 365]), atol=0.03)
    with pytest.warns(bs.InputWarning, match="not of days"):
        survival(fit, [30])


def test_a_response_that_falls_with_time_has_no_survival_at_that_time():
    assert "Fit days itself" in refusal(
        survival, quick_fit("1/days ~ z", DATA, "gamma"), {"days": 9}
    )


def test_a_logarithm_is_not_logged_twice():
    data = DATA.assign(years=DAYS / 365, logged=np.log(DAYS / 365))
    text = refusal(bs.Model, "log(years) | event(died) ~ z", data, "lognormal")
    assert "Write years in its place" in text
    assert "write exp(logged)" in refusal(bs.Model, "logged | event(died) ~ z", data)
    for time in ("years", "exp(logged)"):
        fit = quick_fit(f"{time} | event(died) ~ z", data, "lognormal")
        assert_allclose(survival(fit, [0.1]), true_survival(36.5), atol=0.03)


# Intervals

LOW = np.clip(20 * np.floor(ONSET / 20), 0, 120)
VISITS = DATA.assign(low=LOW, high=np.where(DIED, LOW + 20, np.inf), kind="interval")
BOUNDS = np.array([np.where(LOW == 0, -np.inf, LOW), VISITS["high"]])
OPEN_BELOW = VISITS.assign(low=BOUNDS[0])
MARKED = np.select([LOW == 0, DIED], ["left", "interval"], "right")


@pytest.mark.parametrize("family", ["lognormal", "cox"])
@pytest.mark.parametrize(
    "data", [VISITS, OPEN_BELOW, OPEN_BELOW.assign(kind=MARKED), OPEN_BELOW.astype({"high": str})]
)
def test_an_infinite_end_is_open(data, family):
    response = response_of("low | cens(kind, high) ~ z", data, family)
    assert_array_equal(response.bounds, BOUNDS)
    assert np.isfinite(response.y).all()


def test_a_fit_with_open_ends_is_right_and_can_be_saved(tmp_path):
    fit = quick_fit("low | cens(kind, high) ~ z", OPEN_BELOW, "lognormal")
    assert_allclose(survival(fit, [30]), true_survival(30), atol=0.03)
    fit.save(tmp_path / "fit.nc")
    assert_allclose(bs.load(tmp_path / "fit.nc").log_density(), fit.log_density(OPEN_BELOW))


def test_an_open_end_of_ordered_classes_is_no_class():
    data = {"low": [1, 2, 3, 1, 2], "high": [1, 2, 3, 2, np.inf], "kind": [0, 0, 0, 2, 2]}
    bounds = response_of("low | cens(kind, high) ~ 1", data, "ordered").bounds
    assert_array_equal(bounds[:, -1], [1, np.inf])


def test_both_ends_need_one_scale():
    text = refusal(bs.Model, "log(low) | cens(kind, high) ~ z", VISITS)
    assert "cens(kind, log(high))" in text
    data = VISITS.assign(logged=np.log(VISITS["high"]))
    for upper in ("log(high)", "logged"):
        assert slope(f"log(low) | cens(kind, {upper}) ~ z", data) == pytest.approx(0.5, abs=0.06)
    assert "end - start" in refusal(bs.Model, "low | cens(kind, end) ~ z", VISITS, "weibull")
    bounds = response_of("low - 1 | cens(kind, end - start) ~ z", VISITS).bounds
    assert_array_equal(bounds[1], DAYS)


def test_an_infinite_time_is_not_to_be_emptied():
    data = DATA.assign(days=np.where(DIED, DAYS, np.inf))
    assert "last time at which it was seen" in refusal(bs.Model, "days | event(died) ~ z", data)
    assert "infinite" in refusal(bs.Model, "low | cens(kind, high) ~ I(1/high)", VISITS)
    mended = data.replace(np.inf, 120)
    assert slope("days | event(died) ~ z", mended, "lognormal") == pytest.approx(0.5, abs=0.06)


def test_the_remedies_for_wrong_intervals_give_their_bounds():
    assert "low | cens(kind, upper)" in refusal(bs.Model, "low | cens(kind) ~ z", VISITS)
    assert "swap" in refusal(bs.Model, "high | cens(kind, low) ~ z", VISITS[DIED])
    zeros = VISITS.assign(kind=MARKED)
    assert "is that limit" in refusal(bs.Model, "low | cens(kind, high) ~ z", zeros, "gamma")
    limits = zeros.assign(low=np.where(LOW == 0, 20, LOW))
    assert_array_equal(response_of("low | cens(kind, high) ~ z", limits, "gamma").bounds, BOUNDS)


# States in words


@pytest.mark.parametrize("left", ["event(status == 'dead')", "cens(status != 'DEAD')"])
def test_every_spelling_of_the_event_counts(left):
    status = np.where(DIED, RNG.choice(["dead", "Dead", "dead ", "dead.", "\xa0DEAD"], N), "alive")
    with pytest.warns(bs.InputWarning, match="'Dead' as.*spell them alike") as caught:
        assert_array_equal(events(f"days | {left}", DATA.assign(status=status)), DIED)
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("event", "other"),
    [("Dead", "Living"), ("broke", "whole"), ("no", "yes"), ("yes", "no"), (2, 1), ("it's", "ok")],
)
@pytest.mark.parametrize("marks", ["status", "C(status)"])
def test_advice_on_states_always_has_the_event(event, other, marks):
    data = DATA.assign(status=np.where(DIED, event, other))
    text = refusal(bs.Model, f"days | event({marks}) ~ z", data, "cox")
    examples = re.findall(r"event\(status == .*?\)", text)
    assert len(examples) == (1 if other in ("Living", 1) else 2)
    assert any(np.array_equal(events(f"days | {x}", data), DIED) for x in examples)


def test_a_short_code_in_another_case_stays_apart_and_is_pointed_out():
    status = np.where(DIED, np.where(Z > 0, "y", "Y"), "n")
    data = DATA.assign(status=status)
    with pytest.warns(bs.InputWarning, match="'Y' in rows .* does not count as 'y'"):
        assert_array_equal(events("days | event(status == 'y')", data), status == "y")
    corrected = data.assign(status=data["status"].str.lower())
    assert_array_equal(events("days | event(status == 'y')", corrected), DIED)


def test_a_saved_fit_that_missed_a_spelling_says_so(tmp_path):
    data = DATA.assign(status=np.where(DIED, np.where(Z > 0, "dead", "Dead"), "alive"))
    with recorded_warnings():
        fit = quick_fit("days | event(status == 'dead') ~ z", data, "weibull")
    fit.save(tmp_path / "new.nc")
    with recorded_warnings() as notes:
        bs.load(tmp_path / "new.nc")
    assert notes == []
    # An earlier release's file differs in having no warning about the spellings.
    result = result_of(fit)
    save_predictor(tmp_path / "old.nc", replace(result, table=replace(result.table, warnings=())))
    with pytest.warns(bs.InputWarning, match="'Dead' in status did not count as 'dead'"):
        bs.load(tmp_path / "old.nc")


def test_a_word_that_no_row_has_is_pointed_out():
    data = DATA.assign(status=np.where(DIED, "dead", "living"))
    assert "'dead' and 'living'" in refusal(events, "days | event(status == 'died')", data)
    with pytest.warns(bs.InputWarning, match="'alive', which no row has.*'dead' and 'living'"):
        events("days | event(status != 'alive')", data)
    assert_array_equal(events("days | event(status != 'living')", data), DIED)
    assert events("days | event(status != 'living')", data[DIED]).all()


@pytest.mark.parametrize("slip", ["daed", "**dead**", "<b>Dead</b>", "dead (in May)"])
def test_a_row_that_almost_has_the_word_is_named(slip):
    data = DATA.assign(status=np.where(DIED, "dead", "alive"))
    row = np.argmax(DIED)
    data.loc[row, "status"] = slip
    with pytest.warns(bs.InputWarning, match=f"in row {row}, which does not count as 'dead'"):
        events("days | event(status == 'dead')", data)
    assert_array_equal(events("days | event(status == 'dead')", data.replace(slip, "dead")), DIED)


@pytest.mark.parametrize(
    ("word", "other"),
    [("dead", "not dead"), ("male", "female"), ("III", "II"), ("armA", "armB"), ("A", "A+")],
)
def test_a_rare_state_of_its_own_gives_no_warning(word, other):
    data = DATA.assign(status=[other, *[word] * (N - 1)])
    assert events(f"days | event(status == '{word}')", data).sum() == N - 1


def test_the_remedies_for_other_marks_give_the_events():
    data = DATA.assign(death=END.where(DIED), status=np.where(DIED, "dead", "alive"))
    assert "1 where the event was seen" in refusal(events, "days | event(death)", data)
    assert "use event()" in refusal(events, "days | cens(status)", data)
    assert "Keep one" in refusal(events, "days | event(died) + cens(1 - died)", data)
    assert_array_equal(events("days | event(seen)", data.assign(seen=data["death"].notna())), DIED)


def test_the_remedies_for_impossible_times_keep_the_effect():
    zero = DATA.assign(days=np.where(DAYS.min() == DAYS, 0, DAYS))
    assert "or use the family cox" in refusal(events, "days | event(died)", zero)
    assert_array_equal(response_of("days | event(died) ~ z", zero, "cox").y, zero["days"])
    half = zero.replace({"days": {0: 0.5}})
    assert slope("days | event(died) ~ z", half, "lognormal") == pytest.approx(0.5, abs=0.07)
    early = DATA.assign(days=np.append(-3, DAYS[1:]))
    assert "negative in row 0. Count it" in refusal(events, "days | event(died)", early)
    assert_array_equal(events("days | event(died)", early[1:]), DIED[1:])


def test_a_term_in_sigma_mends_hazards_that_cross():
    rng = np.random.default_rng(1)
    arm = np.arange(600) % 2
    data = {"t": rng.weibull(np.where(arm, 3, 0.8)), "arm": arm}
    with pytest.warns(bs.FitWarning, match="weibull or lognormal with the term in sigma"):
        quick_fit("t ~ arm", data, "cox")
    fit = quick_fit(["t ~ arm", "sigma ~ arm"], data, "weibull")
    alive = fit.predict_survival({"arm": [0, 1]}, [0.5])["mean"]
    assert_allclose(alive, np.exp(-(0.5 ** np.array([0.8, 3]))), atol=0.05)
