"""The simulation study's tables and the paper's figures, from the recorded fits."""

import json

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from peers import markdown

import bayes_sofr as bs

CORRECTED = "mgcv, corrected"
METHODS = ["mgcv", "laml", "backfit", "laplace", "auto", "nuts", "boost"]
COLOURS = ["#777777", "#0072b2", "#56b4e9", "#009e73", "#e69f00", "#d55e00", "#cc79a7"]
SETTING = ["variances", "start", "coefficient"]
BANDS = [
    f"{band}_{what}" for band in ("pointwise", "simultaneous") for what in ("coverage", "width")
]


def read_fits(folder):
    """One row for each fit, and one for each fitted coefficient function."""
    fits, terms = [], []
    for path in sorted(folder.glob("fits/*/*/*.json")):
        record = json.loads(path.read_text())
        key = dict(zip(SETTING, path.parent.name.split("_"), strict=True))
        key |= {"method": path.parts[-3], "number": record["number"]}
        outcome = {"failed": "error" in record, "warned": bool(record.get("warnings"))}
        fits.append(key | outcome | {"quotient": record.get("quotient")})
        terms += [key | term for term in record.get("terms", [])]
    terms = pd.DataFrame(terms)
    return pd.DataFrame(fits), terms.reindex(columns=terms.columns.union(BANDS, sort=False))


def with_corrected(fits, terms):
    """mgcv's fits once more, with the bands that allow for uncertain smoothing parameters."""
    again = terms[terms.method == "mgcv"].assign(method=CORRECTED)
    for what in ("coverage", "width") if len(again) else ():
        again[f"pointwise_{what}"] = again[f"corrected_{what}"]
    copies = fits[fits.method == "mgcv"].assign(method=CORRECTED)
    return pd.concat([fits, copies]), pd.concat([terms, again])


def median_error(values):
    """The Monte Carlo error of a median, by resampling replications (rows)."""
    rows = np.random.default_rng(0).integers(len(values), size=(200, len(values)))
    return np.median(values[rows].reshape(200, -1), axis=1).std()


def by_setting(fits, terms):
    """For each method, setting and parameter. Both curves' functions are pooled."""
    mgcv = terms[terms.method == "mgcv"].set_index([*SETTING, "parameter", "number"]).sort_index()
    quotients = fits.dropna(subset="quotient").groupby(["method", *SETTING]).quotient
    rows = {}
    for key, group in terms.groupby(["method", *SETTING, "parameter"]):
        mse = group.pivot(index="number", columns="label", values="mse")
        row = {"fits": len(mse), "mse": np.median(mse), "mse_error": median_error(mse.to_numpy())}
        if len(mgcv):  # on the data sets that both fitted
            theirs = mgcv.loc[key[1:]].pivot(columns="label", values="mse")
            both = mse.index.intersection(theirs.index)
            row["mse_ratio"] = np.median(mse.loc[both]) / np.median(theirs.loc[both])
        quotient = quotients.get_group(key[:-1]).to_numpy()
        row |= {"quotient": np.median(quotient), "quotient_error": median_error(quotient)}
        for name, values in group.groupby("number")[BANDS].mean().items():
            row |= {name: values.mean(), f"{name}_error": values.sem()}
        rows[key] = row
    return pd.DataFrame(rows).T.rename_axis(["method", *SETTING, "parameter"]).reset_index()


def overview(fits, settings):
    rows = []
    for method in (method for method in (CORRECTED, *METHODS) if method in set(fits.method)):
        own, runs = settings[settings.method == method], fits[fits.method == method]
        effect, zero = own[own.coefficient != "coef0"], own[own.coefficient == "coef0"]
        ratios = effect.get("mse_ratio", pd.Series([np.nan]))
        row = {
            "method": method,
            "fits (failed, warned)": f"{len(runs)} ({runs.failed.sum()}, {runs.warned.sum()})",
            "MSE over mgcv's: geometric mean (range)": f"{np.exp(np.log(ratios).mean()):.3f} "
            f"({ratios.min():.2f} to {ratios.max():.2f})",
            "coef0: largest median MSE": f"{zero.mse.max():.4f}",
            "likelihood quotient": f"{runs.quotient.median():.4f}",
        }
        for band in ("pointwise", "simultaneous"):
            coverage, name = own[f"{band}_coverage"], f"{band} coverage: mean (lowest ± error)"
            row[name] = row[f"{band} width"] = "none"
            if coverage.notna().any():
                error = own[f"{band}_coverage_error"][coverage.idxmin()]
                row[name] = f"{coverage.mean():.3f} ({coverage.min():.3f} ± {error:.3f})"
                row[f"{band} width"] = f"{own[f'{band}_width'].mean():.2f}"
        rows.append(row)
    return rows


def box_figure(table, column, label, line):
    figure = Figure(figsize=(12, 5.5), layout="constrained")
    grid = figure.subplots(2, 4, sharex=True, sharey="col")
    for row, start in zip(grid, ("zero", "random"), strict=True):
        for j, axes in enumerate(row):
            panel = table[(table.start == start) & (table.coefficient == f"coef{j}")]
            for (variances, method), values in panel.groupby(["variances", "method"])[column]:
                slot = METHODS.index(method)
                style = {"color": COLOURS[slot], "linewidth": 1.2}
                axes.boxplot(
                    values.dropna(),
                    positions=[["const", "lin", "exp"].index(variances) + (slot - 3) / 8],
                    widths=0.1,
                    showfliers=False,
                    manage_ticks=False,
                    **{f"{part}props": style for part in ("box", "whisker", "cap", "median")},
                )
            axes.axhline(line, color="black", linewidth=0.6)
            axes.set(
                title=f"coef{j}, {start} start",
                xticks=range(3),
                xticklabels=["const", "lin", "exp"],
            )
            axes.set_yscale("log" if column == "mse" else "linear")
        row[0].set_ylabel(label)
    handles = [grid[0, 0].plot([], [], color=colour)[0] for colour in COLOURS]
    figure.legend(handles, METHODS, loc="outside lower center", ncols=7, frameon=False)
    return figure


def estimates_figure(terms):
    """The first curve's estimates in the hardest and the easiest setting."""
    figure = Figure(figsize=(12, 9), layout="constrained")
    rows = [(p, *s) for s in (("exp", "zero"), ("const", "random")) for p in ("mu", "sigma")]
    for row, (parameter, variances, start) in zip(
        figure.subplots(4, 4, sharey=True), rows, strict=True
    ):
        for j, axes in enumerate(row):
            setting = (variances, start, f"coef{j}")
            chosen = (terms[SETTING] == setting).all(axis=1) & (terms.parameter == parameter)
            panel = terms[chosen & (terms.label == "signal(x1)") & (terms.number < 20)]
            truth = bs.simulate.paper_design(*setting, n=2, seed=0).effects[parameter]["signal(x1)"]
            for method in ("laml", "boost", "laplace"):
                colour = COLOURS[METHODS.index(method)]
                for number, estimate in enumerate(panel[panel.method == method].estimate):
                    label = method if number == 0 else None
                    axes.plot(
                        truth.index[::3], estimate, color=colour, alpha=0.4, lw=0.7, label=label
                    )
            axes.plot(truth.index, truth, "k--", label="truth")
            axes.set_title(f"{parameter}: {', '.join(setting)}", fontsize=10)
    figure.legend(
        *axes.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
    )
    return figure


def write_report(folder):
    fits, terms = read_fits(folder)
    all_fits, all_terms = with_corrected(fits, terms)
    settings = by_setting(all_fits, all_terms)
    settings.to_csv(folder / "settings.csv", index=False, float_format="%.4g")
    figures = {
        "quotient": box_figure(fits, "quotient", "likelihood quotient", 1),
        "estimates": estimates_figure(terms),
    }
    for parameter, own in terms.groupby("parameter"):
        figures[f"mse_{parameter}"] = box_figure(own, "mse", f"integrated MSE, {parameter}", 0.1)
    for name, figure in figures.items():
        figure.savefig(folder / f"study_{name}.png", dpi=80)
    table = markdown(overview(all_fits, settings))
    (folder / "overview.md").write_text(table + "\n", encoding="utf-8")
    print(table)
