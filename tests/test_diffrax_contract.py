"""What `_terms/seam.py` assumes of Diffrax's private wrappers.

If a new Diffrax fails these, that module is the one to mend.
"""

import diffrax as dfx
import jax
import jax.numpy as jnp
import pytest

from diffrax_splitting._terms.seam import diffeqsolve_argument, is_adjoint, unwrap

pytestmark = pytest.mark.quick


def what_a_solver_sees(run):
    seen = []

    class Spy(dfx.Euler):
        def init(self, terms, t0, t1, y0, args):
            parts = list(unwrap(terms))
            kinds = [type(term) for term, _ in parts]
            backsolve = isinstance(diffeqsolve_argument("adjoint"), dfx.BacksolveAdjoint)
            record = (kinds, is_adjoint(terms), backsolve)
            jax.debug.callback(lambda x: seen.append((*record, int(x))), parts[0][1])

    run(Spy())
    jax.effects_barrier()
    return seen


def solve(solver, y0, t1, **options):
    terms = dfx.MultiTerm(*[dfx.ODETerm(lambda t, y, args: -y)] * 2)
    return dfx.diffeqsolve(terms, solver, 0, t1, t1 / 2, y0, **options).ys[0]


def test_the_direction_of_time_is_found():
    seen = what_a_solver_sees(lambda spy: solve(spy, 1.0, -1.0))
    assert seen == [([dfx.ODETerm] * 2, False, False, -1)], "WrapTerm has changed"


def test_the_adjoint_system_is_recognised():
    def run(spy):
        jax.grad(lambda y0: solve(spy, y0, 1.0, adjoint=dfx.BacksolveAdjoint()))(
            jnp.ones(())
        )

    kinds = [dfx.ODETerm] * 2
    expected = [(kinds, False, True, 1), (kinds, True, True, -1)]
    assert sorted(what_a_solver_sees(run), key=lambda x: x[1]) == expected, (
        "AdjointTerm or diffeqsolve has changed"
    )


def test_a_solver_can_look_at_the_terms_before_diffrax_evaluates_them():
    events = []

    class Spy(dfx.Euler):
        @property
        def term_compatible_contr_kwargs(self):
            events.append([diffeqsolve_argument(name) for name in ("terms", "y0")])
            return {}

    term = dfx.ODETerm(lambda t, y, args: events.append("evaluated") or y)
    jax.eval_shape(lambda: dfx.diffeqsolve(term, Spy(), 0, 1, 1, jnp.ones(3)).ys)
    terms, y0 = events[0]
    assert terms == term and y0.shape == (3,), "diffeqsolve has changed"
    assert "evaluated" in events
