"""The export works with the installed ArviZ's own statistics and plots."""

import subprocess
import sys

import arviz as az
import matplotlib as mpl
import numpy as np
import pytest
from reference import FAITHFUL, KEY
from scipy.stats import multivariate_normal

import ppl_em as em
from ppl_em.models import gaussian_mixture

mpl.use("Agg")
IS_OLD = az.__version__.startswith("0.")


def test_importing_arviz_first_leaves_numpyro_whole():
    subprocess.run([sys.executable, "-c", "import arviz, ppl_em, numpyro; numpyro.factor('f', 0.0)"], check=True)


@pytest.mark.slow
def test_all_methods_export(tmp_path):
    methods = {
        "EM": em.EM(gaussian_mixture),
        "VBEM": em.VBEM(gaussian_mixture),
        "Gibbs": em.Gibbs(gaussian_mixture, num_warmup=100, num_samples=200, num_chains=2),
        "NUTS": em.NUTS(gaussian_mixture, num_warmup=100, num_samples=200, num_chains=2),
    }
    results = {}
    for name, method in methods.items():
        fit = method.run(KEY, FAITHFUL, 2, "diag")
        result = results[name] = fit.to_arviz(num_samples=400)
        assert result.posterior["means"].dims == ("chain", "draw", "component", "feature")
        np.testing.assert_array_equal(result.observed_data["x"], FAITHFUL)
        np.testing.assert_array_equal(result.history["objective"], fit.history)
        np.testing.assert_array_equal(result.responsibilities["responsibilities"], fit.responsibilities())

        draw = [result.posterior[site].values[-1, 7] for site in ("weights", "means", "variances")]
        density = sum(w * multivariate_normal(m, v).pdf(FAITHFUL) for w, m, v in zip(*draw, strict=True))
        np.testing.assert_allclose(result.log_likelihood["x"].values[-1, 7], np.log(density))

        replicated = result.posterior_predictive["x"].values.reshape(400, 272, 2)
        np.testing.assert_allclose(replicated.mean((0, 1)), FAITHFUL.mean(0), rtol=0.01)
        assert replicated[:, 0, 0].std() > 1, "assignments must be drawn afresh"
        assert len(az.summary(result)) == 12
        loo = az.loo(result)
        assert (loo.elpd_loo if IS_OLD else loo.elpd) == pytest.approx(-1157, abs=2)

    assert set(az.compare(results).index) == set(methods)
    assert result.sample_stats["diverging"].shape == (2, 200)
    depth, num_steps = result.sample_stats["tree_depth"], result.sample_stats["n_steps"]
    assert ((2 ** (depth - 1) <= num_steps) & (num_steps < 2**depth)).all()
    assert not result.sample_stats["reached_max_treedepth"].any()
    result.to_netcdf(str(tmp_path / "fit.nc"))
    np.testing.assert_array_equal(az.from_netcdf(tmp_path / "fit.nc").posterior["means"], result.posterior["means"])
    az.plot_trace(result, var_names=["weights"])
    az.plot_energy(result)
    az.plot_forest(results["VBEM"], var_names=["means"])
    az.plot_ppc(results["EM"], num_pp_samples=5) if IS_OLD else az.plot_ppc_dist(results["EM"], num_samples=5)
