"""NUTS beside the same model written by hand in PyMC and sampled by nutpie."""

import sys
import time
from unittest import mock

import numpy as np
from cases import data_sets, fit, seconds

from bayes_sofr.api.fit import result_of
from bayes_sofr.engines import stacks
from bayes_sofr.engines.nuts import samplers
from bayes_sofr.engines.nuts.mixing import diagnostics
from bayes_sofr.engines.variables import variable_draws

pm, nutpie = stacks.import_quietly("pymc"), stacks.import_quietly("nutpie")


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
        pm.Normal(
            "y", predictors["mu"], pm.math.exp(predictors["sigma"]), observed=design.response.y
        )
    return model, start


def peer_runs(design, laplace):
    names = [v.name for v, _ in variable_draws(design.layout, laplace.point, laplace.log_sd)]
    is_old = int(pm.__version__.split(".")[0]) < 6
    low_rank = {"low_rank_modified_mass_matrix": True} if is_old else {"adaptation": "low_rank"}
    for centred in (True, False):
        model, start = by_hand(design, laplace, centred)
        # Only the log sds are jittered: nutpie cannot start exactly at a mode.
        jitter = {rv for rv in model.free_RVs if rv.name.endswith("_sd")}
        compiled = nutpie.compile_pymc_model(model, initial_points=start, jitter_rvs=jitter)
        for mass, options in (("diagonal", {}), ("low-rank", low_rank)):
            started = time.perf_counter()
            trace = nutpie.sample(
                compiled, chains=4, draws=1000, seed=1, progress_bar=False, **options
            )
            elapsed = time.perf_counter() - started
            draws = [trace["posterior"][name].to_numpy().reshape(4, 1000, -1) for name in names]
            ess = diagnostics(np.concatenate(draws, axis=-1))["ess_bulk"].min()
            divergences = int(trace["sample_stats"]["diverging"].sum())
            form = f"{'centred' if centred else 'non-centred'}, {mass}"
            print(
                f"  {form}: ESS {ess:.0f} in {elapsed:.1f} s, {divergences} divergences",
                file=sys.stderr,
            )
            yield ess / elapsed, form, divergences


def our_run(name, data):
    """The fit, the seconds spent in the sampler, and those from DataFrame to result."""
    spent, sample = [], samplers.sample

    def timed(*arguments):
        started = time.perf_counter()
        result = sample(*arguments)
        spent.append(time.perf_counter() - started)
        return result

    with mock.patch.object(samplers, "sample", timed):
        started = time.perf_counter()
        result = fit(name, data, "nuts", seed=1)
    return result, sum(spent), time.perf_counter() - started


def measure(folder=None):
    data, rows = data_sets(folder), []
    first = seconds(lambda: fit("tecator", data["tecator"], "nuts", seed=1))
    compiled = len(kernels.normal_posterior.signatures)
    second = seconds(lambda: fit("tecator", data["tecator"][20:], "nuts", seed=1))
    for name in ("smooth_curves", "tecator", "order_book"):
        result, sampling, whole = our_run(name, data[name])
        ess, divergences = (result.diagnostics[key] for key in ("min_ess_bulk", "divergences"))
        laplace = result_of(fit(name, data[name], "laplace")).estimate
        rate, form, peer_divergences = max(peer_runs(result_of(result).design, laplace))
        rows.append(
            {
                "work": f"NUTS, {name}: smallest bulk ESS a second",
                "ours": f"{ess / sampling:.0f} ({ess / whole:.0f} over the whole fit of "
                f"{whole:.1f} s), {divergences} divergences",
                "peer": f"{rate:.1f} ({form}), {peer_divergences} divergences",
                "reach": f"{ess / sampling / rate:.0f} times ({ess / whole / rate:.0f})",
            }
        )
    added = len(kernels.normal_posterior.signatures) - compiled
    again = {"work": "a second NUTS fit, on other rows", "ours": f"{second:.1f} s"}
    return [
        *rows,
        again | {"peer": f"the first: {first:.1f} s", "reach": f"{added} recompilations"},
    ]
