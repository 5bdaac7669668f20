"""Standard normals as a pure function of an address.

Each is one Threefry-2x32-20 block (Salmon, Moraes, Dror and Shaw, 2011) put through
the normal quantile function. Every operation is elementwise and has a vector
instruction, so XLA makes one tight loop of it. On CPU, `jax.random`'s Threefry is a
loop of its own and float64 `log` and `erf_inv` call the C library for each element.

Users store keys, so the values that this module gives must never change.
"""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float, UInt32

Words = tuple[UInt32[ArrayLike, "..."], UInt32[ArrayLike, "..."]]

_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)
# "Levy" and "path" in ASCII: a counter that `jax.random` does not reach.
_SEED_COUNTER = np.array([0x4C657679, 0x70617468], np.uint32)
# Ascending coefficients of log(1 + m) / m, and of the quantile's numerator and
# denominator. `scripts/fit_quantile.py` derives them.
_COEFFICIENTS = {
    32: (
        (
            0.999999974, -0.499999964, 0.333341933, -0.250013522,
            0.199559334, -0.165779929, 0.149774013, -0.142692582,
            0.0853331308,
        ),
        (
            1.25331409, 0.460867093, 0.0971266026, 0.0139183558,
            0.00134627882, 8.368172e-05, 5.98312965e-07,
        ),
        (
            1.0, 0.105918266, 0.0367392418, 0.00273359423,
            0.00030961719, 6.81611364e-06, 1.10912746e-08,
        ),
    ),
    64: (
        (
            1.0, -0.4999999999999845, 0.33333333333337173,
            -0.2500000000076956, 0.19999999999909318, -0.1666666655489462,
            0.14285714173578096, -0.1250000725329438, 0.11111124270511763,
            -0.09999754859995885, 0.0909028658518164, -0.08337810610043331,
            0.07707347824005895, -0.0710242204207069, 0.064733768826712,
            -0.06339266227186051, 0.07092012090709178, -0.06606377274291701,
            0.02991471437061158,
        ),
        (
            1.2533141373155003, 0.5675906149212533, 0.167152806217219,
            0.03598535956024366, 0.005920601577529473, 0.000775550225132163,
            8.190113544794674e-05, 7.010385467505062e-06, 4.912139778638333e-07,
            2.8577115457145014e-08, 1.3710441902230235e-09, 4.6417025445541884e-11,
            1.7444481373081408e-12, 2.0004913622520028e-14, 3.946293922322437e-17,
        ),
        (
            1.0, 0.19107240070313586, 0.07031396889630974,
            0.01044882625848491, 0.0017200602656670288, 0.00019259925274206716,
            1.787099681216767e-05, 1.4555823417825872e-06, 8.450346400508471e-08,
            5.009948379279571e-09, 1.7479847902389064e-10, 7.1024414948345574e-12,
            1.6066356838794827e-13, 8.192859830278732e-16, 4.269929670564627e-19,
        ),
    ),
}  # fmt: skip


def threefry(key: Words, counter: Words) -> tuple[Array, Array]:
    words = (*key, *counter)
    k0, k1, x0, x1 = jnp.broadcast_arrays(*words)
    schedule = (k0, k1, k0 ^ k1 ^ _PARITY)
    x0 = lax.add(x0, k0)
    x1 = lax.add(x1, k1)
    for round_ in range(20):
        bits = _ROTATIONS[round_ % 8]
        low = lax.shift_right_logical(x1, np.uint32(32 - bits))
        x0 = lax.add(x0, x1)
        x1 = lax.bitwise_or(lax.shift_left(x1, np.uint32(bits)), low)
        x1 = lax.bitwise_xor(x1, x0)
        if round_ % 4 == 3:
            block = round_ // 4 + 1
            x0 = lax.add(x0, schedule[block % 3])
            x1 = lax.add(lax.add(x1, schedule[(block + 1) % 3]), np.uint32(block))
    return x0, x1


@jax.jit
def seed_from_key(key: Array) -> tuple[Array, Array]:
    """Hashes a key, so that neighbouring keys give unrelated seeds."""
    data = jr.key_data(key)
    data = jnp.pad(data, (0, 4 - data.size))
    counter = data[2:] ^ _SEED_COUNTER
    return threefry((data[0], data[1]), (counter[0], counter[1]))


def _polynomial(coefficients: Sequence[float], x: Array) -> Array:
    # Estrin's scheme: Horner's would wait on one long chain of multiplications.
    terms: list = [x.dtype.type(c) for c in coefficients]
    while len(terms) > 1:
        pairs = zip(terms[::2], terms[1::2], strict=False)
        paired = [lax.add(lax.mul(x, odd), even) for even, odd in pairs]
        terms = paired + terms[2 * len(paired) :]
        x = lax.mul(x, x)
    return terms[0]


def _log(x: Array, coefficients: Sequence[float]) -> Array:
    """log(x) for positive x, from its exponent and a mantissa between √½ and √2."""
    info = jnp.finfo(x.dtype)
    integer = np.dtype(f"int{info.bits}")
    bits = lax.bitcast_convert_type(x, integer)
    exponent = (bits - np.asarray(math.sqrt(0.5), x.dtype).view(integer)) >> info.nmant
    m = lax.bitcast_convert_type(bits - (exponent << info.nmant), x.dtype) - 1
    whole = exponent.astype(jnp.int32).astype(x.dtype) * math.log(2)
    return whole + m * _polynomial(coefficients, m)


def quantile(bits: Words, dtype: DTypeLike) -> Float[Array, "..."]:
    """Turns 64 random bits into a normal: a sign, and a 62-bit tail probability.

    Both precisions read the same bits, so they agree to rounding and reach 9.08σ.
    """
    log, numerator, denominator = _COEFFICIENTS[jnp.finfo(dtype).bits]
    high, low = (lax.bitcast_convert_type(word, jnp.int32) for word in bits)
    coarse, fine = (lax.bitwise_and(word, np.int32(2**31 - 1)) for word in (high, low))
    tail = (coarse.astype(dtype) + (fine.astype(dtype) + 0.5) * 2.0**-31) * 2.0**-31
    w = -_log(tail * (2 - tail), log)
    x = jnp.where(high < 0, tail - 1, 1 - tail)
    # XLA ends a fusion at a division whose result is reused, and copies all cheaper
    # work into each consumer. So there is one division, and it comes last.
    return x * _polynomial(numerator, w) / _polynomial(denominator, w)


@functools.partial(jax.jit, static_argnames="dtype")
def normal(key: Words, counter: Words, dtype: DTypeLike) -> Float[Array, "..."]:
    return quantile(threefry(key, counter), dtype)


@functools.partial(jax.jit, static_argnames="dtype")
def uniform(key: Words, counter: Words, dtype: DTypeLike) -> Float[Array, "..."]:
    """Above 0 and up to 1, from the low 31 bits of the first word."""
    word, _ = threefry(key, counter)
    whole = lax.bitcast_convert_type(word & np.uint32(2**31 - 1), jnp.int32)
    return (whole.astype(dtype) + 0.5) * 2.0**-31


@functools.partial(jax.jit, static_argnames="dtype")
def exponential(key: Words, counter: Words, dtype: DTypeLike) -> Float[Array, "..."]:
    """-log of `uniform`."""
    log, _, _ = _COEFFICIENTS[jnp.finfo(dtype).bits]
    return -_log(uniform(key, counter, dtype), log)
