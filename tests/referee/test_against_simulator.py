"""`solve` on coarse steps, against a simulation that shares no code with it."""

import itertools

import jax.random as jr

from .families import FAMILIES, FEATURES
from .sampling import problems
from .simulator import simulate
from .solving import TOLERANCE, disagreements, mean_and_error, of_simulation, of_solve

NUM_PATHS = 16_000


def test_the_families_hold_every_pair_of_features():
    for pair in itertools.combinations(FEATURES, 2):
        assert any(all(map(x.has, pair)) for x in FAMILIES.values()), pair


@problems(in_make_test=("dates", "stiff"))
def test_the_law_is_that_of_fine_euler_steps(name, seed):
    family = FAMILIES[name]
    p = family.draw(seed)
    paths = simulate(family, p, num_paths=NUM_PATHS, step=1 / 400, seed=seed)
    expected = of_simulation(family, p, paths)
    keys = jr.split(jr.key(seed), NUM_PATHS)

    if family.is_exact:
        assert not disagreements(of_solve(family, p, keys), expected)
    elif family.has("tolerances"):
        # The manual's bias near a boundary is a few times the tolerance.
        allowances = dict.fromkeys(expected, 5 * TOLERANCE)
        assert not disagreements(of_solve(family, p, keys[:4000]), expected, allowances)
    else:
        # At order 1 or more, no more error is left than halving the step has removed.
        coarse, fine = (of_solve(family, p, keys, per_gap=n) for n in (2, 4))
        allowances = {
            x: abs(mean_and_error(fine[x])[0] - mean_and_error(coarse[x])[0])
            for x in fine
        }
        assert not disagreements(fine, expected, allowances)
