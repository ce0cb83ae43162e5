"""NUTS beside the same model written by hand in PyMC and sampled by nutpie."""

import sys
import time
from functools import partial

import numpy as np
from cases import FORMULAS
from families import model_of, rate

import bayes_sofr as bs
from bayes_sofr.api.fit import result_of
from bayes_sofr.api.model import design_of
from bayes_sofr.engines.nuts.mixing import mixing_diagnostics
from bayes_sofr.engines.pymc import compatibility
from bayes_sofr.engines.pymc.variables import variable_draws

pm, nutpie = compatibility.import_quietly("pymc"), compatibility.import_quietly("nutpie")
exp = pm.math.exp
OBSERVED = {
    "normal": lambda y, mu, sigma: pm.Normal("y", mu, exp(sigma), observed=y),
    "t": lambda y, mu, sigma, nu: pm.StudentT("y", exp(nu), mu=mu, sigma=exp(sigma), observed=y),
    "gamma": lambda y, mu, sigma: pm.Gamma("y", exp(-2 * sigma), exp(-2 * sigma - mu), observed=y),
    "negative_binomial": lambda y, mu, sigma: pm.NegativeBinomial(
        "y", mu=exp(mu), alpha=exp(-sigma), observed=y
    ),
}


def by_hand(design, laplace, centred):
    """The textbook forms, and a start at the Laplace fit. The centred one samples the spline
    coefficients; the other a standard normal for each penalised eigenvector."""
    start, predictors = {}, {}
    with pm.Model() as model:
        for block in design.layout.blocks:
            columns, at = np.array(design.matrix_of(block)), laplace.point[block.coefficients]
            if not block.is_penalised:
                moments = {key: [p.arguments[key] for p in block.priors] for key in ("mu", "sigma")}
                coefficients, start[block.name] = pm.Normal(block.name, **moments), at
            else:
                penalties, t0 = block.term.penalties, np.exp(laplace.log_sd[block.sds][0])
                t = pm.HalfCauchy(f"{block.name}_sd", **block.priors[0].arguments)
                start[t.name], root = t0, np.sqrt(penalties.weights[0, 1:])
                if centred:
                    coefficients = pm.Flat(block.name, shape=len(at))
                    start[block.name] = penalties.transform @ at
                    steps = np.sqrt(penalties.matrices()[0, 0, 0]) * (
                        coefficients[1:] - coefficients[:-1]
                    )
                    pm.Potential(f"{block.name}_walk", pm.logp(pm.Normal.dist(0, t), steps).sum())
                    columns = columns @ np.linalg.inv(penalties.transform)
                else:
                    level = pm.Flat(f"{block.name}_level", shape=1)
                    z = pm.Normal(f"{block.name}_z", shape=len(root))
                    start[level.name], start[z.name] = at[:1], at[1:] * root / t0
                    coefficients = pm.math.concatenate([level, t * z / root])
                    pm.Deterministic(block.name, penalties.transform @ coefficients)
            predictors[block.parameter] = (
                predictors.get(block.parameter, 0) + columns @ coefficients
            )
        OBSERVED[design.family.name](design.response.y, **predictors)
    return model, start


def peer_forms(design, laplace):
    """For each of four forms, a function from a seed to its ESS a second and its divergences."""
    names = [v.name for v, _ in variable_draws(design.layout, laplace.point, laplace.log_sd)]
    is_old = int(pm.__version__.split(".")[0]) < 6
    low_rank = {"low_rank_modified_mass_matrix": True} if is_old else {"adaptation": "low_rank"}

    def run(compiled, options, seed):
        started = time.perf_counter()
        trace = nutpie.sample(
            compiled, chains=4, draws=1000, seed=seed, progress_bar=False, **options
        )
        elapsed = time.perf_counter() - started
        draws = [trace["posterior"][name].to_numpy().reshape(4, 1000, -1) for name in names]
        ess = mixing_diagnostics(np.concatenate(draws, axis=-1)).ess_bulk.min()
        return ess / elapsed, int(trace["sample_stats"]["diverging"].sum())

    for centred in (True, False):
        model, start = by_hand(design, laplace, centred)
        # Only the log sds are jittered: nutpie cannot start exactly at a mode.
        jitter = {rv for rv in model.free_RVs if rv.name.endswith("_sd")}
        compiled = nutpie.compile_pymc_model(model, initial_points=start, jitter_rvs=jitter)
        for mass, options in (("diagonal", {}), ("low-rank", low_rank)):
            yield (
                f"{'centred' if centred else 'non-centred'}, {mass}",
                partial(run, compiled, options),
            )


def beside_peer(name, model):
    """One seed picks the peer's best form, and five others measure it."""
    forms = dict(peer_forms(design_of(model), result_of(model.fit("laplace")).estimate))
    best = max(forms, key=lambda form: forms[form](0))
    peer, divergences = np.median([forms[best](seed) for seed in range(1, 6)], axis=0)
    ours, took = rate(model, 5)
    row = {
        "model": name,
        "ours": f"{ours:.0f}, in {took:.1f} s",
        "peer": f"{peer:.0f} ({best}; {divergences:.0f} divergences)",
        "ratio": f"{ours / peer:.0f}",
    }
    print(*row.values(), sep=" | ", file=sys.stderr)
    return row


def measure(folder=None):
    models = {name: model_of(name) for name in OBSERVED}
    models["Tecator"] = bs.Model(FORMULAS["tecator"], bs.datasets.load("tecator"))
    return [beside_peer(name, model) for name, model in models.items()]
