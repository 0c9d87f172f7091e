"""Nguyen and others, experiment 2: four filters on the hardening chain for 5 s, at 10 and 100 masses.

`akf` has the paper's random-walk force, and `enakf` its 500 members. The paper's times are MATLAB's on an i7-6700.
"""

from benchmarks.studies.hardening_chain import measure, simulate
from benchmarks.studies.runner import Figure

PAPER_SECONDS = {"gdf": (0.99, 39.15), "akf": (0.61, 15.05), "dkf": (0.60, 20.72), "enakf": (1.42, 13.16)}


def run(seed):
    small, large = simulate(10, 5, seed), simulate(100, 5, seed)
    figures = []
    for method, (paper_small, paper_large) in PAPER_SECONDS.items():
        measure(*small, method=method)  # compiles
        amplitude, _, seconds = measure(*large, method=method)
        figures += [
            Figure(f"`{method}`, amplitude error at 100 DOF [%]", amplitude, 3.89),
            Figure(f"`{method}`, time at 10 DOF [s]", measure(*small, method=method)[2], paper_small),
            Figure(f"`{method}`, time at 100 DOF [s]", seconds, paper_large),
        ]
    return figures
