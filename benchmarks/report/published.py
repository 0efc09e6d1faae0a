"""MFM's rows in the tables of Cabezas, Sharrock and Nemeth (NeurIPS 2024).

Keys are (target, steps, variant). Values are the mean log density, KSD U, KSD V, MMD and seconds,
each a mean over 10 runs and the half-width of its empirical 95% interval.
"""

Figure = tuple[float, float] | None

# fmt: off
ROWS: dict[tuple[str, int, str], tuple[Figure, ...]] = {
    ("4-mode", 1000, "k_Q = 100"):
        ((-4.50, .14), (5.36e-3, 3.18e-3), (5.71e-3, 3.19e-3), (2.03e-3, 2.12e-3), (12.1, .65)),
    ("4-mode", 5000, "k_Q = 10"):
        ((-4.44, .07), (3.15e-3, 2.28e-3), (3.49e-3, 2.28e-3), (8.13e-4, 4.41e-4), (117, 5.65)),
    ("16-mode", 1000, "k_Q = 100"):
        ((-7.21, .73), (1.80e-2, 9.31e-3), (1.85e-2, 9.43e-3), (1.81e-2, 8.97e-3), (11.4, .74)),
    ("16-mode", 5000, "k_Q = 10"):
        ((-5.98, .13), (5.48e-3, 2.07e-3), (5.86e-3, 2.09e-3), (2.87e-3, 9.67e-4), (89.6, 5.19)),
    ("many-well", 1000, "k_Q = K"):
        ((101, .70), (.12, .12), (.77, .13), None, (11.1, .67)),
    ("allen-cahn", 10_000, "k_Q = K"):
        ((-74.7, 5.67), (2.61, 2.00), (20.9, 2.49), None, (52.3, 1.23)),
    ("cox", 10_000, "k_Q = K"):
        ((-1960, 10.8), (.113, .0518), (28.1, .246), None, (117, 4.19)),
}
# fmt: on
