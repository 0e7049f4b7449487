"""Example 1 of Henkes, Caylak and Mahnken (arXiv 2110.13440): a carbon fiber in epoxy, by network and by FFT.

A fine grid stands in for the paper's finite elements.
"""

from paper_figures import compare, options, run_study

arguments = options(__doc__)
order, fine = (2, 32) if arguments.quick else (9, 256)
runs = {
    f"FFT, {fine}x{fine}": ([1, fine, fine], "fft"),
    "FFT, 32³": ([32, 32, 32], "fft"),
    "network, 32³": ([32, 32, 32], "surrogate"),
}
results = {
    title: run_study("fiber.toml", cell={"shape": shape}, uq={"engine": engine, "order": order})
    for title, (shape, engine) in runs.items()
}
compare(results, ("E1", "E2", "G12", "G23", "nu12", "nu23"), arguments.out / "paper_example_1.png")
