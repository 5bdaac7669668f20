import diffrax as dfx
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure

import diffrax_splitting as dsp

from ..helpers import KEY, OSCILLATOR, assert_close, ito


def study(solvers, terms=OSCILLATOR, **options):
    return dsp.convergence_study(terms, solvers, 0.0, 4.0, 1.0, key=KEY, **options)


@pytest.mark.quick
def test_a_scheme_with_a_known_error():
    """W(4) dt² is off by 2 dt², with the relative sampling error of a normal's."""
    result = study(
        {"known": lambda bm, dt: bm.evaluate(0, 4) * (1 + dt**2)},
        reference=lambda bm, dt: bm.evaluate(0, 4),
        steps=(3, 8),
        num_paths=20_000,
    )
    errors, relative = result.errors["known"], 1 / np.sqrt(2 * 20_000)
    assert_close(result.step_sizes, np.array([4 / 3, 1 / 2]))
    assert np.all(abs(errors / (2 * result.step_sizes**2) - 1) < 4.5 * relative)
    assert_close(result.standard_errors["known"] / errors / relative, np.ones(2), 0.05)
    assert_close(result.orders["known"], 2.0, 1e-9)
    assert str(result).splitlines()[1].endswith("2.00")
    ax = result.plot(Figure().subplots())
    assert_close(np.asarray(ax.lines[0].get_ydata(), float), errors)


@pytest.mark.parametrize(
    "solvers, options, message",
    [
        ([dfx.Heun()], {}, "`solvers` must be a dictionary"),
        ({"a": dfx.Heun()}, {"steps": ()}, "neither empty"),
        ({"a": dfx.Heun()}, {"steps": (0, 4)}, "`steps` must be at least 1"),
        ({"a": dfx.Heun()}, {"refinement": 1}, "`refinement` must be at least 2"),
        ({"a": dfx.Heun()}, {"terms": dfx.ODETerm(abs)}, "function of the Brownian path"),
        ({"a": dfx.Heun(), "b": lambda bm, dt: jnp.ones(1)}, {}, r"'b'.*\(1,\)"),
    ],
)
def test_errors(untyped, solvers, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        study(solvers, **options)


@pytest.mark.slow
def test_a_convergence_study_minds_the_calculus():
    gbm = ito(lambda y: 0.1 * y, lambda y: 0.5 * y)

    def exact(bm, dt):
        return jnp.exp(0.1 - 1 / 8 + bm.evaluate(0, 1) / 2)

    options = {"key": KEY, "steps": (8, 32), "num_paths": 400, "reference": exact}
    with pytest.raises(ValueError, match="`Heun` solves Stratonovich.*to_stratonovich"):
        dsp.convergence_study(gbm.terms, {"Heun": dfx.Heun()}, 0, 1, 1.0, **options)
    study = dsp.convergence_study(gbm, {"ours": dsp.LevyLeapfrog()}, 0, 1, 1.0, **options)
    assert study.orders["ours"] > 0.85 and study.errors["ours"][-1] < 1e-2
