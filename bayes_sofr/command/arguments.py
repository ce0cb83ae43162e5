"""The command's arguments. A flag that is not given is absent, so a model file can supply it."""

import argparse
import difflib
import re
from collections.abc import Sequence
from typing import Any, NoReturn

from bayes_sofr.base.version import __version__
from bayes_sofr.errors import InputError, unknown_name_error

_EXAMPLES = """examples:
  bayes-sofr fit models/tecator.toml
  bayes-sofr fit data.csv -f "y ~ signal(x)" -f "sigma ~ z" --method laplace --out varying
  bayes-sofr inspect scans/ --reference values.xlsx
  bayes-sofr search scans/ --reference values.xlsx --response fat
  bayes-sofr validate fit.nc --folds 10 --groups sample
  bayes-sofr predict varying/fit.nc new.csv > predictions.csv
  bayes-sofr compare varying/fit.nc constant/fit.nc"""

# These flags are repeated for each item, and so are in the singular.
_SINGULAR_FLAGS = {
    "curves": "--curve",
    "reference_options": "--reference-option",
    "text_columns": "--text-column",
}


class _Parser(argparse.ArgumentParser):
    """A parser that omits flags that are not given, and raises `InputError` in place of exiting."""

    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, argument_default=argparse.SUPPRESS, **options)

    @property
    def flags(self) -> list[str]:
        """Every flag that the parser accepts, such as "-f" and "--formula"."""
        return list(self._option_string_actions)

    def error(self, message: str) -> NoReturn:
        """Raise an `InputError` with argparse's message and a pointer to the help."""
        raise InputError(f"{message}. See {self.prog} --help.")


def flag_of(setting: str) -> str:
    """Return the flag of an option for reading or fitting, such as "--na-values" for na_values."""
    return _SINGULAR_FLAGS.get(setting, f"--{setting.replace('_', '-')}")


def parse(argv: Sequence[str]) -> tuple[str, dict[str, object]]:
    """Return the name of the command, and the arguments that were given, by their Python names."""
    parser = _Parser(
        prog="bayes-sofr",
        description="Bayesian regression of a scalar on curves, for location, scale and shape.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"bayes-sofr {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, add, purpose in (
        (
            "inspect",
            _add_inspect_arguments,
            "show how a file or folder is read, and suggest a command",
        ),
        (
            "fit",
            _add_fit_arguments,
            "fit a model, print its summary, and write fit.nc and report.html",
        ),
        (
            "search",
            _add_search_arguments,
            "try many models, stack them, and write fit.nc and report.html",
        ),
        (
            "validate",
            _add_validate_arguments,
            "score a saved fit on test data or folds; write validation.html",
        ),
        ("predict", _add_predict_arguments, "print a saved fit's predictions for new data, as CSV"),
        ("compare", _add_compare_arguments, "compare saved fits by LOO, and write comparison.html"),
        (
            "ranges",
            _add_ranges_arguments,
            "score the ranges of a saved fit's curve, as CSV, and write ranges.png",
        ),
    ):
        add(commands.add_parser(name, help=purpose, description=purpose))
    if argv and not argv[0].startswith("-") and argv[0] not in commands.choices:
        raise unknown_name_error("command", argv[0], commands.choices)
    namespace, extra = parser.parse_known_args(argv or ["--help"])
    arguments = vars(namespace)
    name = arguments.pop("command")
    if extra:
        _refuse_extra_words(extra, commands.choices[name])
    # Repeated flags take the form that they have in a model file.
    for key in ("links", "curves", "reference_options"):
        if key in arguments:
            arguments[key] = dict(arguments[key])
    if "priors" in arguments:
        arguments["priors"] = _nest_priors(arguments["priors"])
    return name, arguments


def _nest_priors(triples: list[list[str]]) -> dict[str, dict[str, str | float]]:
    """Return the (parameter, term, prior) of each --prior as a dict by parameter and then term.

    A prior that is written as a number becomes a float.
    """
    priors: dict[str, dict[str, str | float]] = {}
    for parameter, term, prior in triples:
        by_term = priors.setdefault(parameter, {})
        try:
            by_term[term] = float(prior)
        except ValueError:
            by_term[term] = prior
    return priors


def _refuse_extra_words(extra: list[str], parser: _Parser) -> NoReturn:
    """Raise an error for words that the parser left over, suggesting the nearest flag."""
    for word in extra:
        if word.startswith("-"):
            flag = word.partition("=")[0]
            nearest = difflib.get_close_matches(flag, parser.flags, n=1)
            hint = f"; the nearest is {nearest[0]}" if nearest else ""
            parser.error(f"unknown option {flag}{hint}")
    parser.error(f"unexpected {' '.join(extra)!r}; put quotes around anything with spaces")


def _add_fit_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `bayes-sofr fit` to its parser."""
    add = parser.add_argument
    add("source", metavar="FILE", help="a model file (.toml), or a data file together with -f")
    _add_output_flags(parser, "report.html")

    add = parser.add_argument_group("the model (flags override a model file)").add_argument
    add(
        "-f",
        "--formula",
        dest="formulas",
        action="append",
        metavar="FORMULA",
        help='such as "y ~ signal(x)"; repeat it for other parameters, such as "sigma ~ z"',
    )
    add("--family", help="the response distribution (default: normal)")
    add("--data", metavar="FILE", help="a data file, in place of the model file's")
    add(
        "--link",
        dest="links",
        nargs=2,
        action="append",
        metavar=("PARAMETER", "LINK"),
        help="such as: sigma identity",
    )
    add(
        "--prior",
        dest="priors",
        nargs=3,
        action="append",
        metavar=("PARAMETER", "TERM", "PRIOR"),
        help='such as: sigma "signal(x)" "HalfNormal(0.5)"',
    )
    add("--weights", metavar="COLUMN", help="a column of frequency weights")
    add("--missing", help="drop (the default), impute or error")

    add = parser.add_argument_group("fitting").add_argument
    add(
        "--method",
        help="nuts (the default), laplace, laml, backfit, boost or, for classes, indicators",
    )
    add("--seed", type=int, metavar="N", help="the same seed repeats a result")
    add("--draws", type=int, metavar="N", help="draws kept in each chain (default: 1000)")
    add("--tune", type=int, metavar="N", help="tuning steps in each chain (default: 400)")
    add("--chains", type=int, metavar="N", help="chains (default: 4)")
    add("--algorithm", help="for backfit: rs (the default) or cg")
    switch = argparse.BooleanOptionalAction
    add("--progress", action=switch, help="show a bar (default: in a terminal)")

    add = parser.add_argument_group("boosting").add_argument
    add(
        "--mstop",
        type=_parse_mstop,
        metavar="N",
        help="100, or mu=100,sigma=20 (default: resampling)",
    )
    add("--step", type=float, help="the step length")
    add("--df", type=float, help="degrees of freedom of a penalised term (default: 2)")
    add("--max-iterations", type=int, metavar="N", help="how far resampling looks")
    add("--cyclic", action=switch, help="update the parameters in turn (the default)")
    _add_reading_flags(parser)


def _add_search_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `bayes-sofr search` to its parser."""
    add = parser.add_argument
    add("data", metavar="DATA", help="a data file, or a folder of spectra")
    add("--response", required=True, metavar="COLUMN", help="what to predict")
    add("--use", action="append", metavar="CURVE", help="repeatable (default: every curve)")
    add(
        "--covariate",
        dest="covariates",
        action="append",
        metavar="COLUMN",
        help="a column or term for every model; repeatable",
    )
    add("--family", help="the response distribution (default: normal, or classes for words)")
    add("--groups", metavar="COLUMN", help="rows to leave out together, such as replicates")
    add("--missing", help="drop (the default), impute or error")
    add("--seed", type=int, metavar="N", help="the same seed, or none, repeats a result")
    add("--jobs", dest="n_jobs", type=int, metavar="N", help="processes; -1 for all cores")
    add("--progress", action=argparse.BooleanOptionalAction, help="show a bar")
    _add_output_flags(parser, "report.html")
    _add_reading_flags(parser)


def _add_output_flags(parser: argparse.ArgumentParser, page: str) -> None:
    """Add --out and --no-report. `page` is the name of the command's report or figure."""
    add = parser.add_argument
    add("--out", metavar="DIR", help="the folder to write to (default: the current one)")
    add("--no-report", dest="report", action="store_false", help=f"skip {page}")


def _add_predict_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `bayes-sofr predict` to its parser."""
    add = parser.add_argument
    add("saved", metavar="FIT", help="a saved fit, such as fit.nc")
    add("data", metavar="DATA", help="the new data, which need no response")
    add("--level", type=float, help="the probability of the interval (default: 0.95)")
    add(
        "--keep", action="append", metavar="COLUMN", help="copy a column, such as an id; repeatable"
    )
    add("--continues", action="store_true", help="lags reach back into the training data")
    add("--labels", action="store_true", help="give classes by their labels, not their positions")
    add(
        "--survival-at",
        action="append",
        type=float,
        metavar="TIME",
        help="add the chance of surviving this time; repeatable",
    )
    add("--class", dest="with_class", action="store_true", help="add the likeliest class")
    add(
        "--unknown", metavar="LABEL", help="add the class, with LABEL for a curve like none of them"
    )
    add(
        "--novelty",
        action="store_true",
        help="add t2, q and is_novel: how unusual each curve is; for classes, is_unknown too",
    )
    add("--model-file", metavar="FILE", help="read the data with this model file's options")
    _add_reading_flags(parser)


def _add_inspect_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `bayes-sofr inspect` to its parser."""
    parser.add_argument("data", metavar="DATA", help="a data file, or a folder of spectra")
    _add_reading_flags(parser)


def _add_validate_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `bayes-sofr validate` to its parser."""
    add = parser.add_argument
    add("saved", metavar="FIT", help="a saved fit, such as fit.nc")
    add("data", metavar="DATA", nargs="?", help="test data; with --folds, data to cross-validate")
    add("--folds", type=int, metavar="N", help="refit N times (without DATA, the default is 10)")
    add("--groups", metavar="COLUMN", help="rows to leave out together, such as replicates")
    add("--method", help="for a fit's refits (default: its own, and laplace in place of nuts)")
    add("--continues", action="store_true", help="lags reach back into the training data")
    add("--seed", type=int, metavar="N", help="the same seed, or none, repeats a result")
    add("--jobs", dest="n_jobs", type=int, metavar="N", help="processes; -1 for all cores")
    add("--progress", action=argparse.BooleanOptionalAction, help="show a bar")
    _add_output_flags(parser, "validation.html")
    _add_reading_flags(parser)


def _add_compare_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `bayes-sofr compare` to its parser."""
    add = parser.add_argument
    add("saved", metavar="FIT", nargs="+", help="two or more saved fits of the same rows")
    add("--groups", metavar="COLUMN", help="rows to leave out together, such as a patient's visits")
    _add_output_flags(parser, "comparison.html")


def _add_ranges_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `bayes-sofr ranges` to its parser."""
    add = parser.add_argument
    add("saved", metavar="FIT", help="a saved fit, such as fit.nc")
    add("--windows", type=int, metavar="N", help="so many adjacent windows (default: 10)")
    add(
        "--window",
        dest="window_ends",
        type=float,
        nargs=2,
        action="append",
        metavar=("FROM", "TO"),
        help="a window of your own, in the grid's units; repeatable",
    )
    add("--curve", metavar="NAME", help="the curve to cut, if the model has several")
    add("--groups", metavar="COLUMN", help="rows to leave out together, such as replicates")
    add("--jobs", dest="n_jobs", type=int, metavar="N", help="processes; -1 for all cores")
    add("--progress", action=argparse.BooleanOptionalAction, help="show a bar")
    _add_output_flags(parser, "ranges.png")


def _add_reading_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags that say how to read a data file."""
    add = parser.add_argument_group("reading the data (default: as the file shows)").add_argument
    add("--encoding", metavar="NAME", help="such as cp1252 or cp1251")
    add("--sep", metavar="MARK", help='between columns, such as ";", tab or space')
    add("--decimal", metavar="MARK", help='"." or ","')
    add("--skiprows", type=int, metavar="N", help="the number of lines above the header")
    add(
        "--na-values",
        action="append",
        metavar="TEXT",
        help="one more way to write a missing value, such as n.d.; repeatable",
    )
    add(
        "--text-column",
        dest="text_columns",
        action="append",
        metavar="COLUMN",
        help="keep a column as written; repeatable",
    )
    add(
        "--curve",
        dest="curves",
        type=_parse_curve,
        action="append",
        metavar="NAME=FIRST:LAST[@FROM:TO]",
        help="a curve's columns and even grid, such as nir=V1:V401@900:1700; repeatable",
    )
    add("--transpose", action=argparse.BooleanOptionalAction, help="one spectrum a column")
    add("--sheet", metavar="NAME", help="a workbook's sheet, or a MATLAB or R variable")
    add("--value-column", metavar="NAME", help="the spectrum's column in each file, or its block")
    add("--reference", metavar="FILE", help="a table of reference values to join")
    add(
        "--on",
        action="append",
        metavar="COLUMN",
        help="its ids; twice for the data's, then its own",
    )
    add(
        "--reference-option",
        dest="reference_options",
        type=_parse_reference_option,
        action="append",
        metavar="NAME=VALUE",
        help="how to read that table, such as decimal=,; repeatable",
    )


def _parse_reference_option(text: str) -> tuple[str, str | int | bool]:
    """Return the name and the value of a --reference-option, such as "skiprows=2"."""
    name, sign, value = text.partition("=")
    if not sign:
        raise argparse.ArgumentTypeError(f"write skiprows=2 or decimal=, and not {text!r}")
    name = name.strip().replace("-", "_")
    if name == "transpose":
        return name, value.lower() == "true"
    if name == "skiprows" and value.isdigit():
        return name, int(value)
    return name, value


def _parse_mstop(text: str) -> int | dict[str, int]:
    """Return the iterations of --mstop: one count for "100", or a dict for "mu=100,sigma=20"."""
    try:
        if "=" not in text:
            return int(text)
        pairs = (part.split("=") for part in text.split(","))
        return {name.strip(): int(count) for name, count in pairs}
    except ValueError:
        raise argparse.ArgumentTypeError(f"write 100 or mu=100,sigma=20, not {text!r}") from None


def _parse_curve(text: str) -> tuple[str, dict[str, str]]:
    """Return the name of a --curve such as "nir=V1:V401@900:1700", and its columns and any grid."""
    match = re.fullmatch(r"([^=]+)=([^@]+)(?:@(.+))?", text)
    if not match:
        raise argparse.ArgumentTypeError(f"write nir=V1:V401@900:1700, not {text!r}")
    name, columns, grid = match.groups()
    parts = {"columns": columns}
    if grid:
        parts["grid"] = grid
    return name.strip(), parts
