"""Example 2 of Henkes, Caylak and Mahnken (arXiv 2110.13440): random spheres, by expansion and by sampling.

All four runs see the same nested packing, so they differ only in engine and rule.
"""

from paper_figures import compare, options, run_study

arguments = options(__doc__)
order, samples = (2, 16) if arguments.quick else (9, 1000)
runs = {
    f"Monte Carlo on FFT, {samples}": {"engine": "fft", "rule": "random", "samples": samples},
    "PCE on FFT": {"engine": "fft", "order": order},
    "PCE on the network": {"engine": "surrogate", "order": order},
    f"Monte Carlo on the network, {10 * samples}": {"engine": "surrogate", "rule": "random", "samples": 10 * samples},
}
results = {title: run_study("spheres.toml", cell={}, uq=uq) for title, uq in runs.items()}
compare(results, ("E", "nu"), arguments.out / "paper_example_2.png")

solver, network = results["PCE on FFT"].total, results["PCE on the network"].total
for name in "E", "nu":
    mean, std = network.mean[name] / solver.mean[name] - 1, network.std[name] / solver.std[name] - 1
    print(f"{name}: the network's mean is off by {mean:+.2%}, its standard deviation by {std:+.2%}")
