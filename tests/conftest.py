import json
import os
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

os.environ.setdefault("MPLBACKEND", "Agg")

import bayes_sofr as bs

REFERENCE = Path(__file__).parent / "reference"
SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture(scope="session")
def reference():
    """Reads a data set or R's numbers. Real data that we may not hand on come from a folder beside
    the repository, and their tests skip without it."""

    def read(name):
        if name == "data/tecator.csv":
            return bs.datasets.load("tecator")
        stored = REFERENCE / Path(name).name
        paths = [path for path in (stored, Path(f"{stored}.xz"), SHARED / name) if path.exists()]
        if not paths:
            pytest.skip(f"needs {name} from the shared folder")
        return json.loads(paths[0].read_text()) if ".json" in name else pd.read_csv(paths[0])

    return read


@pytest.fixture(scope="session")
def example():
    """The paper's appendix example, with its truth. Tests must not change its data."""
    return bs.simulate.appendix_example(n=300, seed=1)


@pytest.fixture(scope="session")
def example_model(example):
    return bs.Model(example.formulas, example.data)


@pytest.fixture(scope="session")
def laml_fit(example_model):
    return example_model.fit("laml")


@pytest.fixture(scope="session")
def nuts_fit(example_model):
    return example_model.fit(seed=1)


@pytest.fixture(scope="session")
def mixed_data(example):
    """The example with more covariates: a number, factors with 3, 8 and 70 levels, and weights."""
    rng = np.random.default_rng(2)
    extra = {
        "a": rng.uniform(size=300),
        "g": rng.choice(list("pqr"), 300),
        "site": rng.integers(8, size=300),
        "id": rng.permutation(300) % 70,
        "copies": rng.integers(1, 4, size=300),
    }
    return pd.concat([example.data, pd.DataFrame(extra)], axis=1)
