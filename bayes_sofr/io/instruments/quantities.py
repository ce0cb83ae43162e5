"""What the labels in instruments' files mean: quantities, units of grids, and roles of channels.

A label is a column's header, a block's title, or the unit of an axis. Readers pass labels on as
the file spells them, and only this module interprets them.
"""

import re
import unicodedata
from collections.abc import Sequence
from typing import Final

ABSORBANCE: Final = "absorbance"
REFLECTANCE: Final = "reflectance"
TRANSMITTANCE: Final = "transmittance"
KUBELKA_MUNK: Final = "Kubelka-Munk"
INTENSITY: Final = "intensity"
_MILLI_ABSORBANCE = "thousandths of absorbance"

# What may stand around a symbol such as T: a percent sign, or a unit without dimension.
_SYMBOL = (
    r"^[(\[]?(?:% ?|percent |pct |sample )?(?:{})\.?(?: sample)?"
    r"[ /(\[]*(?:%|percent|pct|fraction|0 ?- ?1|a\.?u\.?|-)?[)\]]?$"
)
# The first pattern that matches decides, so log(1/R) and F(R) come before reflectance.
_SPELLINGS = {
    _MILLI_ABSORBANCE: r"\bm ?(au|abs|od)\b",
    KUBELKA_MUNK: r"kubelka|\bk-?m\b|\bf ?\(r\)|\bk/s\b",
    ABSORBANCE: r"absorb|absorption|\babs\b|extin[ck]|optical density|\bo\.?d\b|^atr( units)?$"
    r"|\b(log|lg) ?(10)?[ (\[]*(1 ?/? ?)?([rt]\b|refl|trans)|" + _SYMBOL.format("a"),
    REFLECTANCE: r"r[eé]fle([ck]tan|cti[ov]|xion)|\brefl?c?t\b|\brefl\b|% ?r\b|\br ?%|"
    + _SYMBOL.format("r|reflect"),
    TRANSMITTANCE: r"transmi|% ?t(rans)?\b|\bt ?%|" + _SYMBOL.format("t|trans?m?"),
    INTENSITY: r"intens|\bcounts?\b|\b(cts|cps)\b|single.?(beam|channel)|^sample spectrum$",
}
# Among a file's channels, the first of these is read.
_PREFERRED_QUANTITIES = (
    ABSORBANCE,
    _MILLI_ABSORBANCE,
    REFLECTANCE,
    TRANSMITTANCE,
    KUBELKA_MUNK,
    INTENSITY,
)
# Failing a quantity, a channel with one of these names is read, and the first before the second.
_SAMPLE_CHANNELS = (r"process|correct|subtract", r"\b(sample|signal|probe|scope)\b")

# The channels that do not show the sample: those that calibrate it, and those of its errors.
_AUXILIARY_WORD = re.compile(
    r"dark|dunkel\w*|lampe?|source|laser|excitation|monitor|incident|white|wei(ss|ß)|i0|io"
    r"|ref|r[eé]f[eé]ren(ce|z\w*|cia)|background|bg|bkg|bkgd|bckg|(hinter|unter)grund|blank"
    r"|baseline|interferograms?|phase|noise|sd|std|stdev|stddev|sigma|err|error|uncertainty"
)
# Words that any channel's label may have. With another word, as in "dark chocolate" or "dark
# corrected", an auxiliary word does not make the channel auxiliary.
_NEUTRAL_WORD = re.compile(
    r"[a-z]|\d+|spe[ck]tr\w+|scan|signal|channel|ch|single|beam|raw|data|value|level|current|light"
    r"|mean|average|avg|measurement|frame|detector|energy|power|dev|of|the|in|arb|arbitrary|units?"
    r"|au|adu|mv|counts?|cts|cps|intens\w*|abs|absorbance|reflectance|transmi\w+|panel|standard"
    r"|offset"
)
# Ocean Optics heads its columns with these letters, so its R is no reflectance.
_CHANNEL_BY_LETTER = {"d": "dark", "r": "reference", "s": "sample", "p": "processed"}

_GRID_UNITS = {
    "1/cm": r"cm[ ^(]*[-\u2212\u2013.]? ?1|/ ?cm|\b(per|inverse|reciprocal) c",
    "nm": r"\bnm\b|nanomet",
    "µm": r"\b[uμ]m\b|micron|mi[ck]romet",
    "Å": r"[aå]ngstr|\bå\b",
    "eV": r"\bev\b",
    "Hz": r"hz\b",
    "ppm": r"\bppm\b",
    "s": r"\((s|sec|seconds)\)|\[s\]",
    "min": r"\bmin(utes)?\b",
}
# The units that a grid can have, if its label gives only its name.
_UNITS_BY_GRID_NAME = {
    r"wave.?n(um|o\b)|wellenzahl|nombre d.onde|raman.?shift|^wn$|^cm$": {"1/cm"},
    r"wave.?len|wellenl|longueur d.onde|lambda|λ|^wl$": {"nm", "µm", "Å"},
}
_GRID_NAME = re.compile(
    r"wave.?(len|num)|wellen|lambda|λ|raman.?shift|^(wl|wn|wavs?|grid|x?.?axis)$"
    r"|\b(nm|cm.?-1|cm⁻¹|1/cm|[µμu]m)\b",
    re.IGNORECASE,
)


def quantity_of(label: str) -> str:
    """Return the quantity that a label names, such as "absorbance" for "Abs", or "" if none.

    log(1/R) is absorbance, as near-infrared instruments call it.
    """
    text = _standard_spelling(label)
    return next((name for name, pattern in _SPELLINGS.items() if re.search(pattern, text)), "")


def quantities_of(labels: Sequence[str]) -> list[str]:
    """Return the quantity of each label. Among other letters, A, R and T are only names."""
    spellings = [_standard_spelling(label) for label in labels]
    has_other_letters = any(re.fullmatch("[b-hj-qsu-w]", text) for text in spellings)
    quantities = {text: quantity_of(text) for text in set(spellings)}
    return ["" if has_other_letters and len(text) == 1 else quantities[text] for text in spellings]


def is_percentage(label: str) -> bool:
    """Return whether a label says that its values are percentages."""
    return bool(re.search(r"%|per ?cent|prozent|\bpct\b", _standard_spelling(label)))


def names_a_grid(name: str) -> bool:
    """Return whether a name, such as "wavelength" or "nm", means a grid and not a covariate."""
    return bool(_GRID_NAME.search(str(name)))


def possible_grid_units(label: str) -> set[str]:
    """Return the units that a grid with this label can have, or none if the label does not say."""
    text = _standard_spelling(label)
    for unit, pattern in _GRID_UNITS.items():
        if re.search(pattern, text):
            return {unit}
    for pattern, units in _UNITS_BY_GRID_NAME.items():
        if re.search(pattern, text):
            return set(units)
    return set()


def names_the_sample(label: str) -> bool:
    """Return whether a label has a word such as "sample", which tells it from other channels."""
    return any(re.search(pattern, _standard_spelling(label)) for pattern in _SAMPLE_CHANNELS)


def is_auxiliary(label: str) -> bool:
    """Return whether a label names a dark, lamp, reference or other channel that is no sample.

    "Dark counts" and "Reference spectrum 2" do. "Dark chocolate" and "Dark corrected" do not.
    """
    words = [word for word in _words(label) if not _NEUTRAL_WORD.fullmatch(word)]
    return bool(words) and all(map(_AUXILIARY_WORD.fullmatch, words))


def mentions_auxiliary(label: str) -> bool:
    """Return whether a label has a word such as "dark", and so may name an auxiliary channel."""
    is_corrected = re.search(_SAMPLE_CHANNELS[0] + "|minus", _standard_spelling(label))
    return not is_corrected and any(map(_AUXILIARY_WORD.fullmatch, _words(label)))


def names_a_channel(label: str) -> bool:
    """Return whether a label names a role or a quantity, such as "Dark", "Sample" or "Counts"."""
    is_sample = re.search("|".join(_SAMPLE_CHANNELS), _standard_spelling(label))
    return bool(is_sample or quantity_of(label)) or is_auxiliary(label)


def spelt_out(labels: Sequence[str]) -> list[str]:
    """Return the labels of one file's channels, with words for the letters D, R, S and P."""
    letters = [_standard_spelling(label) for label in labels]
    if "s" not in letters or not {"d", "r"} & set(letters):
        return list(labels)
    if any(len(text) == 1 and text not in _CHANNEL_BY_LETTER for text in letters):
        return list(labels)
    return [
        _CHANNEL_BY_LETTER.get(text, label) for text, label in zip(letters, labels, strict=True)
    ]


def sample_channels(labels: Sequence[str]) -> list[int]:
    """Return the positions of those of one file's channels that best show the sample.

    Several are returned if their labels leave the choice open, and none if all are auxiliary.
    """
    labels = spelt_out(labels)
    candidates = [j for j, label in enumerate(labels) if not is_auxiliary(label)]
    quantities = quantities_of(labels)
    groups = [[j for j in candidates if quantities[j] == name] for name in _PREFERRED_QUANTITIES]
    for pattern in _SAMPLE_CHANNELS:
        groups.append([j for j in candidates if re.search(pattern, _standard_spelling(labels[j]))])
    for group in filter(None, groups):
        # "Absorbance (ref. air)" is the sample's, but "Counts with lamp off" need not be.
        is_raw = quantities[group[0]] in (INTENSITY, "")
        if not is_raw or not all(mentions_auxiliary(labels[j]) for j in group):
            return group
    return candidates


def _standard_spelling(label: str) -> str:
    """Return a label in lower case, with plain characters and one space between its words."""
    text = unicodedata.normalize("NFKC", label)
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=[A-Za-z]{3})(?=\d)", " ", text)
    return " ".join(re.sub(r"[_\"]", " ", text).lower().split())


def _words(label: str) -> list[str]:
    """Return the words and numbers in a label, in lower case."""
    return re.findall(r"\w+", re.sub(r"\bi 0\b", "i0", _standard_spelling(label)))
