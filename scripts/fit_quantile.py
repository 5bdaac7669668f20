"""Derives the coefficients in `diffrax_splitting/_brownian/normals.py`.

With x = P(|Z| < z) and w = -log(1 - x²), it fits z / x by a rational function of w,
and log(1 + m) / m by a polynomial. Run with `python scripts/fit_quantile.py`.
"""

import mpmath as mp

LARGEST_W = 43
NUM_NODES = 120


def ratio(w: mp.mpf) -> mp.mpf:
    x = mp.sqrt(-mp.expm1(-w))
    return mp.sqrt(2) * mp.erfinv(x) / x


def fit_rational(degree: int) -> tuple[list, list, mp.mpf]:
    """Least squares on the relative error, linearised and reweighted."""
    angles = [mp.pi * (k + 0.5) / NUM_NODES for k in range(NUM_NODES)]
    spread = [(1 - mp.cos(angle)) / 2 for angle in angles]
    nodes = [LARGEST_W * x / (4 - 3 * x) for x in spread]
    values = [ratio(w) for w in nodes]
    top, bottom = [], [mp.mpf(1)]
    for _ in range(8):
        rows, targets = [], []
        for w, value in zip(nodes, values, strict=True):
            weight = 1 / (value * mp.fsum(c * w**k for k, c in enumerate(bottom)))
            powers = [weight * w**k for k in range(degree + 1)]
            rows.append(powers + [-value * power for power in powers[1:]])
            targets.append(weight * value)
        solution = list(mp.qr_solve(mp.matrix(rows), mp.matrix(targets))[0])
        top, bottom = solution[: degree + 1], [mp.mpf(1), *solution[degree + 1 :]]

    def at(coefficients: list, w: mp.mpf) -> mp.mpf:
        return mp.fsum(c * w**k for k, c in enumerate(coefficients))

    pairs = zip(nodes, values, strict=True)
    error = max(abs(at(top, w) / at(bottom, w) / value - 1) for w, value in pairs)
    return top, bottom, error


def main() -> None:
    mp.mp.dps = 80
    mantissas = [mp.sqrt(0.5) - 1, mp.sqrt(2) - 1]
    for name, degree, log_terms in [("float32", 6, 9), ("float64", 14, 19)]:
        top, bottom, error = fit_rational(degree)
        log, log_error = mp.chebyfit(
            lambda m: mp.log1p(m) / m, mantissas, log_terms, error=True
        )
        print(f"{name}: errors {float(error):.1e} and {float(log_error):.1e}")
        for coefficients in (log[::-1], top, bottom):
            print([float(c) for c in coefficients])


if __name__ == "__main__":
    main()
