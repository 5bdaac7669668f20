"""What `_diffrax/` assumes of Diffrax's internals.

If a new Diffrax fails these, that folder is the one to mend.
"""

import dataclasses

import diffrax as dfx
import jax
import jax.numpy as jnp
import optimistix as optx
import pytest

from diffrax_splitting._backend.compiler import mapped_size
from diffrax_splitting._diffrax.brownian import key_of
from diffrax_splitting._diffrax.events import root_finders_time
from diffrax_splitting._diffrax.loop import attempt, run_loop
from diffrax_splitting._diffrax.terms import adjoint_depth, unwrap, unwrapped, wrap
from diffrax_splitting._sde.controls import hides_noise

pytestmark = pytest.mark.quick


def what_a_solver_sees(run):
    seen = []

    class Spy(dfx.Euler):
        def init(self, terms, t0, t1, y0, args):
            parts = list(unwrap(terms))
            kinds = [type(term) for term, _ in parts]
            record = (kinds, adjoint_depth(terms))
            jax.debug.callback(lambda x: seen.append((*record, int(x))), parts[0][1])

    run(Spy())
    jax.effects_barrier()
    return seen


def solve(solver, y0, t1, **options):
    terms = dfx.MultiTerm(*[dfx.ODETerm(lambda t, y, args: -y)] * 2)
    return dfx.diffeqsolve(terms, solver, 0, t1, t1 / 2, y0, **options).ys[0]


def test_the_direction_of_time_is_found():
    seen = what_a_solver_sees(lambda spy: solve(spy, 1.0, -1.0))
    assert seen == [([dfx.ODETerm] * 2, 0, -1)], "WrapTerm has changed"


def test_the_adjoint_system_is_recognised():
    def run(spy):
        jax.grad(lambda y0: solve(spy, y0, 1.0, adjoint=dfx.BacksolveAdjoint()))(
            jnp.ones(())
        )

    kinds = [dfx.ODETerm] * 2
    expected = [(kinds, 0, 1), (kinds, 1, -1)]
    assert sorted(what_a_solver_sees(run), key=lambda x: x[1]) == expected, (
        "AdjointTerm or diffeqsolve has changed"
    )


def test_a_query_of_diffraxs_paths_is_recognised_inside_a_closure():
    def hidden(path):
        return dfx.ControlTerm(lambda t, y, args: y, lambda s, t: path.evaluate(s, t))

    key, ts = jax.random.key(0), jnp.arange(3.0)
    assert hides_noise(hidden(dfx.VirtualBrownianTree(0, 1, 0.1, (), key)))
    assert hides_noise(hidden(dfx.UnsafeBrownianPath((), key)))
    assert not hides_noise(hidden(dfx.LinearInterpolation(ts, ts)))


def test_a_tree_of_diffraxs_has_a_key_and_a_tolerance_relative_to_its_span():
    trees = [dfx.VirtualBrownianTree(0, 4, 1, (), jax.random.key(i)) for i in (0, 0, 1)]
    first, same, other = map(key_of, trees)
    assert first == same != other and trees[0].tol == 1 / 4


def test_an_adjoint_can_run_diffraxs_steps_on_its_own_loop():
    counts = []

    def loop(cond, body, state, **options):
        state = body(jax.tree.map(jnp.asarray, state))
        jax.debug.callback(lambda x: counts.append(tuple(map(float, x))), attempt(state))
        return body(dataclasses.replace(state, tnext=state.tprev))

    class Own(dfx.AbstractAdjoint):
        def loop(self, *, throw, passed_solver_state, passed_controller_state, **rest):
            return run_loop(self, inner_while_loop=None, outer_while_loop=loop, **rest)

    assert solve(dfx.Euler(), 1.0, 0.5, adjoint=Own(), throw=False) == 0.5
    jax.effects_barrier()
    assert counts == [(0.25, 0.5, False, 1, 1)], "AbstractAdjoint._loop has changed"


def test_only_a_root_finder_reads_a_stored_step_from_another_trace():
    trials = []

    def interpolation(**step):
        is_trial = root_finders_time()

        class Spy(dfx.LocalLinearInterpolation):
            def evaluate(self, t0, t1=None, left=True):
                trials.append(is_trial(t0))
                return super().evaluate(t0, t1, left)

        return Spy(**step)

    class Solver(dfx.Euler):
        interpolation_cls = staticmethod(interpolation)

    event = dfx.Event(lambda t, y, args, **_: y - 0.7, optx.Newton(1e-9, 1e-9))
    options = {"event": event, "saveat": dfx.SaveAt(dense=True)}
    term = dfx.ODETerm(lambda t, y, args: -y)
    solution = dfx.diffeqsolve(term, Solver(), 0, 1, 0.5, 1.0, **options)
    jax.grad(solution.evaluate)(0.1)
    assert trials == [True, False, False], "The search for an event has changed"


def test_our_wrapping_of_terms_is_diffeqsolves():
    seen = []

    class Spy(dfx.Euler):
        def init(self, terms, t0, t1, y0, args):
            seen.append(terms)

    solve(Spy(), 1.0, 1.0)
    ours = wrap(unwrapped(seen[0]), 1)
    assert list(map(type, ours.terms)) == list(map(type, seen[0].terms))
    assert all(type(term) is dfx.ODETerm for term in unwrapped(ours).terms)


def test_jax_shows_the_width_of_enclosing_maps():
    sizes = []
    jax.vmap(jax.vmap(lambda x: sizes.append(mapped_size())))(jnp.zeros((3, 5)))
    assert sizes == [15], "A `vmap` of `solve` is now slower than an array of keys"
