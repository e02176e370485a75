"""Fit the coefficients of special.py, single_special.py and powers.py in jaxrel/numerics, and print their errors too.

Run as `python tools/fit_special.py`. The fit is a reweighted linear least squares (Sanathanan and
Koerner 1963) on Chebyshev points, in 150 digits.
"""

from collections.abc import Callable

import mpmath as mp

mp.mp.dps = 150


def fit(name: str, f: Callable, points: list, top: int, bottom: int) -> None:
    values = [f(x) for x in points]
    unit = max(abs(x) for x in points)
    powers = [[(x / unit) ** k for k in range(max(top, bottom) + 1)] for x in points]
    denominators = [mp.mpf(1)] * len(points)
    for _ in range(5 if bottom else 1):
        rows = [
            [p / (y * q) for p in row[: top + 1]] + [-p / q for p in row[1 : bottom + 1]]
            for row, y, q in zip(powers, values, denominators, strict=True)
        ]
        solution = list(mp.qr_solve(mp.matrix(rows), mp.matrix([1 / q for q in denominators]))[0])
        above, below = solution[: top + 1], [mp.mpf(1), *solution[top + 1 :]]
        denominators = [mp.fdot(below, row) for row in powers]
    error = max(
        abs(mp.fdot(above, row) / (q * y) - 1) for row, y, q in zip(powers, values, denominators, strict=True)
    )
    print(f"{name}: error {mp.nstr(error, 2)}")
    for part in (above, below):
        print("   ", tuple(float(c / unit**k) for k, c in enumerate(part)))


def chebyshev(low: float, high: float, n: int = 70) -> list:
    return [low + (high - low) * (1 - mp.cos(mp.pi * (k + 0.5) / n)) / 2 for k in range(n)]


def scaled_tail(z: mp.mpf) -> mp.mpf:
    return mp.ncdf(-z) * mp.exp(z * z / 2)


def centre_quantile(t: mp.mpf) -> mp.mpf:
    """x / (p - 1/2) at t = 3/16 - (p - 1/2)^2."""
    centred = mp.sqrt(mp.mpf(3) / 16 - t)
    return mp.sqrt(2) * mp.erfinv(2 * centred) / centred


def outer_quantile(t: mp.mpf) -> mp.mpf:
    """|x| at t = sqrt(-log p) - 13/8."""
    r = t + 1.625
    return mp.findroot(lambda x: mp.log(mp.ncdf(-x)) + r * r, 1.4 * r)


def fit_powers() -> None:
    """The exponent a and the mean of E^a as functions of its COV, tabulated from a."""
    rising = [t / 1.28 + t * t / 2 for t in (3 * s / (1 - s) for s in chebyshev(0, 0.64))]
    up = {mp.sqrt(mp.loggamma(1 + 2 * a) - 2 * mp.loggamma(1 + a)): a for a in rising}
    fit("rising exponent", lambda t: up[t] / t, list(up), 11, 10)
    fit("rising mean", lambda t: mp.loggamma(1 + up[t]) / t + 1, list(up), 12, 10)
    falling = [s * (0.78 - 0.28 * s) for s in chebyshev(0, 1)]
    down = {mp.sqrt(1 - mp.gamma(1 - a) ** 2 / mp.gamma(1 - 2 * a)): a for a in falling}
    fit("falling exponent", lambda s: down[s] / s, list(down), 7, 7)
    fit("falling mean", lambda s: mp.gamma(1 - down[s]), list(down), 7, 7)


if __name__ == "__main__":
    fit("log", lambda f: mp.log1p(f) / f, chebyshev(-0.2929, 0.4143), 6, 6)
    fit("sine", lambda z: mp.sin(mp.pi * mp.sqrt(z)) / mp.sqrt(z), chebyshev(0, 0.25), 7, 0)
    fit("tail", scaled_tail, [4 * t / (1 - t) for t in chebyshev(0, 0.999)], 9, 10)
    fit("centre", centre_quantile, chebyshev(0, 0.1875), 8, 8)
    fit("outer", outer_quantile, [4 * t / (1 - t) for t in chebyshev(0, 0.866)], 10, 9)
    fit("float32 log", lambda f: mp.log1p(f) / f, chebyshev(-0.2929, 0.4143), 8, 0)
    fit("float32 sine", lambda z: mp.sin(mp.pi * mp.sqrt(z)) / mp.sqrt(z), chebyshev(0, 0.25), 4, 0)
    fit("float32 tail", scaled_tail, [4 * t / (1 - t) for t in chebyshev(0, 0.999)], 4, 5)
    fit_powers()
