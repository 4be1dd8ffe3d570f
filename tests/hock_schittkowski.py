"""Problems with nonlinear equalities from Hock and Schittkowski (1981), by their numbers.

Each has an objective, a list of values that must be 0, a start and the least value.
"""

import jax.numpy as jnp

ROOT = 2**0.5
PROBLEMS = {
    6: (lambda a, *_: (1 - a) ** 2, lambda a, b, *_: [10 * (b - a**2)], [-1.2, 1], 0),
    7: (
        lambda a, b, *_: jnp.log(1 + a**2) - b,
        lambda a, b, *_: [(1 + a**2) ** 2 + b**2 - 4],
        [2, 2],
        -(3**0.5),
    ),
    8: (lambda a, *_: 0 * a - 1, lambda a, b, *_: [a**2 + b**2 - 25, a * b - 9], [2, 1], -1),
    26: (
        lambda a, b, c, *_: (a - b) ** 2 + (b - c) ** 4,
        lambda a, b, c, *_: [(1 + b**2) * a + c**4 - 3],
        [-2.6, 2, 2],
        0,
    ),
    27: (
        lambda a, b, *_: (a - 1) ** 2 / 100 + (b - a**2) ** 2,
        lambda a, b, c, *_: [a + c**2 + 1],
        [2, 2, 2],
        0.04,
    ),
    39: (
        lambda a, *_: -a,
        lambda a, b, c, d, _: [b - a**3 - c**2, a**2 - b - d**2],
        [2, 2, 2, 2],
        -1,
    ),
    40: (
        lambda a, b, c, d, _: -a * b * c * d,
        lambda a, b, c, d, _: [a**3 + b**2 - 1, a**2 * d - c, d**2 - b],
        [0.8, 0.8, 0.8, 0.8],
        -0.25,
    ),
    42: (
        lambda a, b, c, d, _: (a - 1) ** 2 + (b - 2) ** 2 + (c - 3) ** 2 + (d - 4) ** 2,
        lambda a, b, c, d, _: [a - 2, c**2 + d**2 - 2],
        [1, 1, 1, 1],
        28 - 10 * ROOT,
    ),
    61: (
        lambda a, b, c, *_: 4 * a**2 + 2 * b**2 + 2 * c**2 - 33 * a + 16 * b - 24 * c,
        lambda a, b, c, *_: [3 * a - 2 * b**2 - 7, 4 * a - c**2 - 11],
        [0, 0, 0],
        -143.6461422,
    ),
    77: (
        lambda a, b, c, d, e: (
            (a - 1) ** 2 + (a - b) ** 2 + (c - 1) ** 2 + (d - 1) ** 4 + (e - 1) ** 6
        ),
        lambda a, b, c, d, e: [a**2 * d + jnp.sin(d - e) - 2 * ROOT, b + c**4 * d**2 - 8 - ROOT],
        [2, 2, 2, 2, 2],
        0.24150513,
    ),
    78: (
        lambda a, b, c, d, e: a * b * c * d * e,
        lambda a, b, c, d, e: [
            a**2 + b**2 + c**2 + d**2 + e**2 - 10,
            b * c - 5 * d * e,
            a**3 + b**3 + 1,
        ],
        [-2, 1.5, 2, -1, -1],
        -2.91970041,
    ),
    79: (
        lambda a, b, c, d, e: (
            (a - 1) ** 2 + (a - b) ** 2 + (b - c) ** 2 + (c - d) ** 4 + (d - e) ** 4
        ),
        lambda a, b, c, d, e: [
            a + b**2 + c**3 - 2 - 3 * ROOT,
            b - c**2 + d + 2 - 2 * ROOT,
            a * e - 2,
        ],
        [2, 2, 2, 2, 2],
        0.0787768209,
    ),
}
