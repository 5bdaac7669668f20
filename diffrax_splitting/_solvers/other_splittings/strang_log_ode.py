"""Strang splitting around a log-ODE, which uses Lie brackets in place of more pieces."""

from collections.abc import Set

import diffrax as dfx
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._brownian.increments import embed
from ..._protocol.method import AbstractMethod
from ..._protocol.stepper import Orders
from ..._sde.brackets import along, product_of, sum_over
from ..._sde.equation import Equation, Increments, flat_span
from ..._sde.interval import Interval
from ..._sde.noise import Available
from ..._sde.step import Step
from ..._splitting.ode import RK4, cross
from ..._splitting.walk import Methods, Piece, cross_piece
from ..._util import checks
from ..._util.trees import add, matrix_times, subtract
from ..._util.types import Count, Scalar, Tree


def _with_area(
    equation: Equation, interval: Interval, count: int, reads: Set[str]
) -> tuple[Array, Array, Array]:
    """The coordinates of W and H over the step, and the mean of the space-space Lévy
    area given `count` equal parts of it."""

    # The parts need not be nodes, so they are found by their times.
    whole = Interval(interval.t0, interval.t1)

    def add_part(totals: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], None]:
        i, W, H, one_sided = totals
        part = flat_span(equation.increments(whole.part(i, count), reads))
        one_sided += jnp.outer(part.H, part.W - 12 * part.K) + jnp.outer(W, part.W) / 2
        centre = jnp.asarray((2 * i + 1) / count - 1, W.dtype)
        H += embed(part, centre, 1 / count).H
        return (i + 1, W + part.W, H, one_sided), None

    _, zero = product_of(equation, equation.noises, interval.t0)
    # From a plain 0, autodiff would hoist the count out of the solve and store it all.
    first = lax.stop_gradient(0 * jnp.asarray(interval.t0))
    totals = (first, zero, zero, jnp.outer(zero, zero))
    (_, W, H, one_sided), _ = lax.scan(add_part, totals, length=count)
    return W, H, one_sided - one_sided.T


class StrangLogODE(AbstractMethod, dfx.AbstractStratonovichSolver):
    """Strang-log-ODE splitting, for Stratonovich SDEs.

    Between two half steps of the drift it follows g W + [g, f] h H, with the bracket
    [g, f] = f′g − g′f from forward derivatives (JVPs). It has strong order 1.5 if the
    noise commutes. A step evaluates the drift and the diffusion 4 times each, takes 4
    JVPs of each, and reads W and H. It is from the conclusion of Foster, dos Reis and
    Strange (arXiv:2210.17543).

    Args:
        subintervals: For noise that does not commute, where the strong order is
            otherwise 0.5. With a number m it adds the brackets of the d noise
            coordinates, weighted by the Lévy area that m equal parts of the step give.
            That takes m queries and 4d more JVPs, and has strong order 1 if m grows
            like 1/h. Make a grid's `dt` the length of one part.

    Example:
        ```python
        sde = dsp.SDE(lambda t, y, args: -y, lambda t, y, args: y, calculus="ito")
        dsp.solve(sde, 1.0, [0, 1], key, dt=0.1, solver=dsp.StrangLogODE())
        ```
    """

    subintervals: Count | None = eqx.field(default=None, static=True)

    def __check_init__(self) -> None:
        if self.subintervals is not None:
            checks.count("subintervals", self.subintervals)

    @property
    def orders(self) -> Orders:
        return Orders(ode=2, strong=1.5 if self.subintervals is None else 1.0)

    def noise_fields(self, available: Available) -> Set[str]:
        return {"W", "H"} | ({"K"} & available.fields if self.subintervals else set())

    def take_step(
        self, equation: Equation, interval: Interval, increments: Increments, start: Step
    ) -> Step:
        y = cross_piece(equation, Methods(), Piece(interval, 0, 1 / 2), {}, start.y).y
        if increments:
            y = self._follow_log_ode(equation, interval, increments, y)
        return Step(
            cross_piece(equation, Methods(), Piece(interval, 1 / 2, 1 / 2), {}, y).y
        )

    def _follow_log_ode(
        self, equation: Equation, interval: Interval, increments: Increments, y: Tree
    ) -> Tree:
        h = jnp.asarray(interval.h)
        middle = interval.at(1 / 2)
        area = None
        drift = equation.drift_controls(h)
        noises = equation.noises
        if self.subintervals is None:
            W, H, _ = flat_span(increments)
        else:
            reads = self.noise_fields(equation.available)
            W, H, area = _with_area(equation, interval, int(self.subintervals), reads)
        g, zero = product_of(equation, noises, middle)

        def slope(r: Scalar, y: Tree) -> Tree:
            # Time is one more state, so the bracket includes ∂g/∂t.
            f, f_along = jax.linearize(lambda y: equation.vf_prod(middle, y, drift), y)
            gH, g_along_f = jax.jvp(
                lambda t, y: product_of(equation, noises, t)[0](y, H), (middle, y), (h, f)
            )
            total = add(g(y, W), 1, subtract(f_along(gH), g_along_f))
            if area is None:
                return total

            def row(i: Array, area: Array = area) -> Tree:
                unit = (jnp.arange(zero.size) == i).astype(zero.dtype)
                return along(g, g, y, matrix_times(area.T, unit), unit)

            return add(total, 1, sum_over(row, zero.size, y))

        return cross(RK4, slope, y).y
