import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

os.environ.setdefault("MPLBACKEND", "Agg")

import bayes_sofr as bs

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    """Reads a CSV or JSON file from the folder of real data and R's numbers, or skips."""

    def read(name):
        path = SHARED / name
        if not path.exists():
            pytest.skip(f"needs {name} from the shared folder")
        return json.loads(path.read_text()) if path.suffix == ".json" else pd.read_csv(path)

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
