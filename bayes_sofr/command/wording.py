"""The library's advice, in the words of the command."""

import re

_VALIDATE = "bayes-sofr validate FIT --folds 10"
# In order, since an earlier phrase may contain a later one.
_PHRASES = (
    (r'bs\.cross_validate\(model, groups="COLUMN"\)', f"{_VALIDATE} --groups COLUMN"),
    (r", or pass refit=True to refit once (for|without) each of them", ""),
    (r"Pass refit=True to .*? each of them", f"Use {_VALIDATE}"),
    (r'bs\.cross_validate\((model(, method="boost")?)?\)', _VALIDATE),
    (
        r"Use bs\.rolling_forecast\(model\) instead",
        "Fit the earlier rows, and judge the rest by bayes-sofr validate FIT REST --continues",
    ),
    (r"fit\.loo\(\) computes it", f"Use {_VALIDATE}"),
    (r"\(bs\.compare\)", "(bayes-sofr compare)"),
    (r"call \.scores\(test\)", f"run bayes-sofr validate FIT TEST, or {_VALIDATE}"),
    (r"\.novelty\(new\) gives", "bayes-sofr predict --novelty gives"),
    (r"fit\.predict_survival\(\)", "bayes-sofr predict --survival-at TIME"),
    (r"ensemble\.best\.model\.fit\(\)", "give its formula to bayes-sofr fit"),
    (r"bs\.boost\((model)?\)", "--method boost"),
    (r"Pass the column itself: groups=.*", "Give the training file after the fit."),
    (r", or use bs\.KFold with no groups", ", or leave out --groups"),
    (r", or a bs\.Curves", ""),
    (r" or use pd\.Categorical\(.*?\)", ""),
    (r"; fit\.plot\(label\) draws any other|; fit\.effect\(\) has their bands", ""),
    (r" For bootstrap intervals, pass resampling=bs\.Bootstrap\(100\)\.", ""),
    (r'(method="laplace") or "nuts"', r"\1 (or nuts)"),
    (r"(,? or|\. Use) step=None", r"\1 no --step"),
    # Where a message has both forms, the flag stays.
    (r"""\b[a-z_]+=(?:"[^"]*"|\{.*?\}|\[.*?\]|\w*) \((--[^()"]*(?:"[^"]*"[^()"]*)*)\)""", r"\1"),
    (r'\b(method|family|missing|groups)="([\w-]+)"', r"--\1 \2"),
    (r"\b(draws|tune|chains)=(\d+)(?:,(?= \w+=))?", r"--\1 \2"),
    (r"\b(continues|labels)=True", r"--\1"),
    (r"\bn_jobs(?:=(\d+))?", r"--jobs \1"),
)


def in_command_words(text: str) -> str:
    for pattern, words in _PHRASES:
        text = re.sub(pattern, words, text)
    return text
