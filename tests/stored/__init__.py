"""What users may have saved. `version_1.eqx` is this, as version 0.1.0 wrote it."""

import diffrax as dfx
import equinox as eqx
import jax
import jax.numpy as jnp

import diffrax_splitting as dsp


def saved_objects(key, scale):
    grid, cir = dsp.LevyGrid(0.0, scale, scale / 4, (), key), dsp.CIR(scale, 1.0, 0.5)
    heston = dsp.Heston(1.5, 0.04, 0.3, -0.7, scale)
    pair = dsp.LevyTree(0.0, scale, scale / 64, (2,), key)
    return {
        "paths": [grid, pair, dsp.LevyTree(0.0, scale, None, (), key)],
        "models": [cir, heston, dsp.FitzHughNagumo(scale, 1.5, 0.8, 0.1, 0.3)],
        "terms": [dsp.to_stratonovich(x) for x in (cir.terms(grid), heston.terms(pair))],
        "solvers": [dsp.HighOrderStrang(), dsp.StrangLogODE(), dsp.CIRSplitting()],
        "controllers": [
            dsp.DyadicController(scale, 1e-3, dtmin=1e-4),
            dsp.RuleController(cir.step_rule(scale), dtmax=scale),
        ],
    }


def saved_by_0_2_0(key, scale):
    """What version 0.2.0 added. `version_1_from_0_2_0.eqx` is this, as it wrote it."""
    given = dsp.LevyGrid.from_increments(0.0, scale, scale * jnp.arange(4.0), key)
    grid = dsp.LevyGrid(0.0, scale, scale / 4, (), key)
    noise = dfx.ControlTerm(_Scaled(jnp.asarray(scale)), grid)
    rule = dsp.boundary_rule(_Scaled(jnp.asarray(scale)), margin=3 * scale)
    return {
        "paths": [given],
        "models": [dsp.CIR(scale, jax.tree_util.Partial(jnp.add, scale), 0.5)],
        "terms": [
            dsp.to_stratonovich(dfx.MultiTerm(dsp.linear_drift(-scale), noise)),
            dsp.Heston(1.5, 0.04, 0.3, -0.7, scale).terms(
                dsp.LevyGrid.from_increments(0.0, 1.0, jnp.full((3, 2), scale), key)
            ),
        ],
        "solvers": [dsp.LevyLeapfrog(), dsp.ExponentialSplitting(), dsp.ScanAdjoint(4)],
        "controllers": [
            dsp.DyadicController(scale, 1e-3, rule=rule),
            dsp.RuleController(rule, dtmin=1e-4 * scale),
        ],
    }


class _Scaled(eqx.Module):
    scale: jax.Array

    def __call__(self, t, y, args):
        return self.scale * y
