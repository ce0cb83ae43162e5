"""mgcv as a peer: the same model, with linear terms and default signal terms, fitted in R.

It needs Rscript with the packages mgcv and jsonlite.
"""

import json
import os
import statistics
import subprocess
import tempfile
import warnings
from functools import cache
from pathlib import Path

import numpy as np

import bayes_sofr as bs
from bayes_sofr.api.model import design_of
from bayes_sofr.data.sources import Source
from bayes_sofr.terms.grids import trapezoid_weights


@cache
def _worker():
    threads = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
    return subprocess.Popen(
        ["Rscript", str(Path(__file__).with_name("mgcv_worker.R"))],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        env=os.environ | threads,
    )


def mgcv_fit(data, formulas, optimizer=("outer", "newton"), repeats=1):
    """`seconds` of each `gam` call, `intercepts`, and `effects` by (parameter, label)."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bs.InputWarning)  # dropped rows are part of the job
        model = bs.Model(formulas, data)
    design = design_of(model)
    arrays, grids, sides, signals = {"y": design.response.y}, {}, [], []
    for parameter in design.family.parameters:
        terms = ["1"]
        for block in design.layout.blocks_of(parameter):
            if margin := block.term.curve_margin:
                name, grid = margin.name, margin.curve.grid
                centred = Source(data).curve(name).values[design.rows] - margin.mean
                arrays[name], grids[f"at_{name}"] = centred * trapezoid_weights(grid), list(grid)
                terms.append(f's(at_{name}, by = {name}, bs = "ps", m = c(2, 1), k = 20)')
                signals.append((parameter, block.label))
            elif block.label != "Intercept":
                terms.append(f"linear{len(arrays)}")
                arrays[terms[-1]] = design.matrix_of(block)
        sides.append(" + ".join(terms))
    with tempfile.NamedTemporaryFile() as stream:
        for values in arrays.values():
            stream.write(values.tobytes(order="F"))
        stream.flush()
        request = {
            "file": stream.name,
            "rows": len(design),
            "widths": {name: values.size // len(design) for name, values in arrays.items()},
            "grids": grids,
            "formulas": [f"y ~ {sides[0]}", f"~ {sides[1]}"],
            "optimizer": optimizer,
            "repeats": repeats,
        }
        print(json.dumps(request), file=_worker().stdin, flush=True)
        answer = json.loads(_worker().stdout.readline())
    if "error" in answer:
        raise bs.FitError(f"mgcv: {answer['error']}")
    effects = [{key: np.array(x) for key, x in effect.items()} for effect in answer["effects"]]
    return answer | {"effects": dict(zip(signals, effects, strict=True))}


def mgcv_seconds(data, formulas, optimizer=("outer", "newton"), repeats=3):
    """The median time of `gam` in a warm R process, from matrices that are ready for it."""
    return statistics.median(mgcv_fit(data, formulas, optimizer, repeats + 1)["seconds"][1:])


def markdown(rows):
    """A table from dicts with the same keys."""
    lines = [list(rows[0]), ["---"] * len(rows[0]), *(row.values() for row in rows)]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)
