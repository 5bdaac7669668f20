"""What users may have saved. `version_1.eqx` is this, as version 0.1.0 wrote it."""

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
