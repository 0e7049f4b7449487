"""Does an expansion know its own error? Pairs of model and inputs, under all three rules, against a reference.

    python benchmarks/uq_honesty.py              the table of docs/uq_accuracy.md
    python benchmarks/uq_honesty.py --fresh 7    as many pairs drawn at random, from this seed

The reference integrates each model over 131,072 weighted Sobol points, with SciPy's own quantile functions.
"""

import argparse
import warnings
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

import jaxhom as jh

RULES = "gauss", "sparse", "regression"
POINTS = 2**17
FUNCTIONS = {name: getattr(np, name) for name in ("exp", "log", "sqrt", "sin", "cos", "tanh", "floor", "where")}
FUNCTIONS |= {"abs": np.abs, "max": np.maximum, "min": np.minimum}
FAMILIES = {
    "N": stats.norm,
    "U": lambda low, high: stats.uniform(low, high - low),
    "LogN": stats.lognorm,
    "LogU": stats.loguniform,
    "TruncN": lambda mean, std, low, high: stats.truncnorm((low - mean) / std, (high - mean) / std, mean, std),
    "Gamma": stats.gamma,
    "Weibull": stats.weibull_min,
    "Gumbel": stats.gumbel_r,
    "Beta": stats.beta,
    "Tri": stats.triang,
    "T": stats.t,
    "Pareto": stats.pareto,
    "Laplace": stats.laplace,
    "Poisson": stats.poisson,
    "Binomial": stats.binom,
    "Die": lambda sides: stats.randint(1, sides + 1),
}


class Pair(NamedTuple):
    """A formula in a, b, c..., their distributions, and the correlation of a and b."""

    kind: str
    formula: str
    inputs: str
    order: int = 4
    correlation: float = 0.0


class Outcome(NamedTuple):
    """All as shares of the true standard deviation, but for the expansion's own figure."""

    moments: float
    true_error: float
    stated_error: float
    warned: bool

    @property
    def silent(self) -> bool:
        return self.moments > 0.05 and not self.warned

    @property
    def understated(self) -> bool:
        return self.true_error > 0.01 and self.stated_error < self.true_error / 2

    @property
    def good(self) -> bool:
        return self.true_error < 0.05


PAIRS = [
    Pair("smooth", "a + 2*b", "N(1,2) N(-3,0.5)", 1),
    Pair("smooth", "exp(a/2)", "N(0,1)"),
    Pair("smooth", "sin(a)", "N(0,1)", 6),
    Pair("smooth", "cos(3*a)", "N(0,1)"),
    Pair("smooth", "a*b/(a+b)", "N(10,1) N(20,3)"),
    Pair("smooth", "sin(a) + 7*sin(b)**2 + 0.1*c**4*sin(a)", "U(-3.14,3.14) U(-3.14,3.14) U(-3.14,3.14)", 9),
    Pair("smooth", "a*b**3/(c*d**2) + e", "N(1,0.05) N(1,0.03) U(0.9,1.1) N(1,0.04) N(0,0.05)", 3),
    Pair("smooth", "exp((a+b+c+d+e+f+g+h)/8)", " ".join(["U(0,2)"] * 8), 2),
    Pair("skewed", "1/(0.5/a+0.5)", "LogN(0.5)"),
    Pair("skewed", "1/(0.5/a+0.5)", "LogN(0.5)", 6),
    Pair("skewed", "1/a", "LogN(1)", 9),
    Pair("skewed", "a", "LogN(0.6)", 2),
    Pair("skewed", "1/(0.1/a+0.9/b)", "LogN(0.55) LogN(0.1)"),
    Pair("skewed", "log(a)", "Gamma(2)"),
    Pair("skewed", "1/a", "Gamma(6)"),
    Pair("skewed", "exp(-a)", "Gamma(1)", 6),
    Pair("skewed", "sqrt(a)*b", "Weibull(1.5) Gumbel(5,1)"),
    Pair("skewed", "a/(1+a)", "Weibull(8)"),
    Pair("heavy-tailed", "a", "T(3)"),
    Pair("heavy-tailed", "a**2", "T(6)"),
    Pair("heavy-tailed", "tanh(a/3)", "T(4)", 6),
    Pair("heavy-tailed", "a", "Pareto(3)"),
    Pair("heavy-tailed", "log(a)+b", "Pareto(2.5) N(0,0.3)"),
    Pair("heavy-tailed", "a*b", "LogN(1) LogN(0.8)"),
    Pair("heavy-tailed", "a/(1+a)", "LogN(2)", 7),
    Pair("bounded", "1/(1+25*a**2)", "U(-1,1)", 9),
    Pair("bounded", "sqrt(a)", "U(0,1)", 6),
    Pair("bounded", "a/(3-6*b)", "TruncN(3100,110,0,9999) TruncN(0.35,0.03,0,0.45)"),
    Pair("bounded", "1/(1.02-2*a)", "TruncN(0.41,0.044,0,0.5)", 9),
    Pair("bounded", "exp(a*b)", "Beta(0.5,0.5) Beta(2,5)"),
    Pair("bounded", "log(a)", "LogU(1,1000)"),
    Pair("bounded", "1/(1+a+b)", "Tri(0.2) Tri(0.9)"),
    Pair("correlated", "a+b", "U(1,2) U(1,2)", 4, 0.5),
    Pair("correlated", "a*b+c", "LogN(0.2) LogN(0.3) U(0,1)", 4, -0.6),
    Pair("correlated", "a/b", "N(10,1) N(10,1)", 4, 0.9),
    Pair("correlated", "a/(1+b)", "LogN(0.4) Beta(2,2)", 4, 0.7),
    Pair("correlated", "a-b", "Gamma(3) Weibull(2)", 4, 0.8),
    Pair("correlated", "max(a,b)", "N(0,1) N(0,1)", 6, 0.5),
    Pair("kinked", "abs(a)", "N(0,1)", 9),
    Pair("kinked", "max(a-2,0)", "N(0,1)"),
    Pair("kinked", "a+30*max(a-3,0)", "N(0,1)"),
    Pair("kinked", "min(a,b)", "Weibull(5) Weibull(8)", 6),
    Pair("kinked", "abs(a-0.2)+3*b", "U(-1,1) U(-1,1)", 7),
    Pair("kinked", "where(a+b>1.2,1,0)", "U(0,1) U(0,1)"),
    Pair("kinked", "min(a,2)", "LogN(0.4)", 6),
    Pair("discrete", "1/a", "Die(4)"),
    Pair("discrete", "sqrt(a)*b", "Binomial(20,0.3) N(1,0.1)"),
    Pair("discrete", "1/(1+a)", "Poisson(3)"),
    Pair("discrete", "a%2+b", "Die(10) U(0,1)"),
    Pair("discrete", "exp(b)*(1+a)", "Binomial(1,0.1) N(0,0.2)"),
]


def distributions(inputs: str) -> dict[str, Any]:
    return {name: eval(text, dict(FAMILIES)) for name, text in zip("abcdefgh", inputs.split(), strict=False)}


def fresh_pairs(seed: int, count: int) -> list[Pair]:
    """Random formulas in one to five random inputs. Each input enters on the scale of its own quartiles."""
    rng = np.random.default_rng(seed)

    def draw(template: str) -> str:
        parts = template.split("|")
        parts[1::2] = [f"{rng.uniform(*map(float, span.split())):.2f}" for span in parts[1::2]]
        return "".join(parts)

    families = [
        *("N(0,1)", "U(0,1)", "LogN(|0.05 1|)", "LogU(1,|3 300|)", "TruncN(0,1,|-4 -0.5|,|1 5|)", "Gamma(|0.8 9|)"),
        *("Weibull(|1 12|)", "Gumbel(0,1)", "Beta(|0.6 5|,|0.6 5|)", "Tri(|0 1|)", "T(|5 15|)", "Pareto(|5 12|)"),
        *("Laplace(0,1)", "Poisson(|2 20|)", "Binomial(12,|0.2 0.8|)", "Die(6)"),
    ]
    shapes = [
        *("X", "X+|0.02 0.3|*X**2", "tanh(|0.1 1|*X)", "sin(|0.1 1.2|*X+|0 3|)", "sqrt(|2 20|+(X+|0 4|)**2)"),
        *("1/(1+exp(|0.2 1|*X+|-2 2|))", "log(1+exp(|0.2 1.5|*min(X,99)))", "exp(-|0.01 0.3|*(X-|0 3|)**2)"),
        *("abs(X-|0 2|)", "max(X,|-2 1.5|)", "X+|0.1 2|*where(X>|-1 1.5|,1,0)"),
    ]
    pairs = []
    while len(pairs) < count:
        inputs = " ".join(draw(rng.choice(families)) for _ in range(rng.choice([1, 1, 2, 2, 3, 4, 5])))
        scaled = [
            f"(({n}-{d.median():.4g})/{0.74 * (d.ppf(0.75) - d.ppf(0.25)):.4g})"
            for n, d in distributions(inputs).items()
        ]
        terms = [f"({draw(rng.choice(shapes)).replace('X', x)})" for x in scaled]
        if rng.random() < 0.3:
            formula = draw(rng.choice(shapes)).replace("X", f"(({'+'.join(scaled)})/{len(scaled) ** 0.5:.3g})")
        else:
            formula = (
                "+".join(draw("|0.2 1|*") + term for term in terms)
                + draw("+|0 0.3|*")
                + f"{terms[0]}*tanh({terms[-1]}/4)"
            )
        correlation = round(rng.uniform(-0.8, 0.8), 2) if len(scaled) > 1 and rng.random() < 0.25 else 0.0
        order = int(rng.integers(2, 10 if len(scaled) < 3 else 5))
        pairs.append(Pair("fresh", formula, inputs, order, correlation))
    return pairs


def reference_sample(inputs: dict[str, Any], correlation: float) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Points spread wider than the inputs, so that the tails are well covered, and their weights."""
    stretch = 1 + 1 / len(inputs)
    scores = stretch * special.ndtri(stats.qmc.Sobol(len(inputs), seed=1).random(POINTS).T + 2.0**-31)
    weights = np.exp(-(scores**2).sum(axis=0) * (1 - stretch**-2) / 2) * (np.abs(scores).max(axis=0) < 7)
    if correlation:
        scores[1] = correlation * scores[0] + np.sqrt(1 - correlation**2) * scores[1]
    levels = special.ndtr(np.clip(scores, -7, 7))
    return {name: d.ppf(u) for (name, d), u in zip(inputs.items(), levels, strict=True)}, weights / weights.sum()


def measure(pair: Pair) -> tuple[float, float, list[Outcome]]:
    """The true mean and standard deviation, and how each rule does."""
    code, inputs = compile(pair.formula, "formula", "eval"), distributions(pair.inputs)

    def model(x: dict[str, Any]) -> Any:
        return eval(code, FUNCTIONS | x)

    points, weights = reference_sample(inputs, pair.correlation)
    exact = model(points)
    mean = weights @ exact
    std, outcomes = np.sqrt(weights @ (exact - mean) ** 2), []
    correlation = {("a", "b"): pair.correlation} if pair.correlation else None
    for rule in RULES:
        with warnings.catch_warnings(record=True, action="always") as caught:
            pce = jh.uq.expand(model, inputs, pair.order, rule=rule, correlation=correlation, jit=False)
        warned = any(issubclass(remark.category, jh.uq.AccuracyWarning) for remark in caught)
        distance = np.sqrt(weights @ (np.asarray(pce(points), float) - exact) ** 2)
        moments = max(abs(float(pce.mean) - mean), abs(float(pce.std) - std))
        outcomes.append(Outcome(moments / std, distance / std, float(pce.error), warned))
    return mean, std, outcomes


def row(pair: Pair, mean: float, std: float, outcomes: list[Outcome]) -> str:
    def percent(share: float) -> str:
        return "0" if share < 5e-5 else f"{100 * share:.0f}" if share > 0.1 else f"{100 * share:.2g}"

    names = pair.inputs.split()
    inputs = f"{len(names)} times {names[0]}" if len(names) > 2 and len(set(names)) == 1 else ", ".join(names)
    inputs += f"; r = {pair.correlation}" * bool(pair.correlation)
    cells = [" / ".join(map(percent, outcome[:3])) + " W" * outcome.warned for outcome in outcomes]
    truth = f"{mean * (abs(mean) > 1e-3 * std) + 0.0:.4g} ± {std:.4g}"
    return "| " + " | ".join([pair.kind, f"`{pair.formula}`", inputs, str(pair.order), truth, *cells]) + " |"


def verdict(outcomes: list[Outcome]) -> str:
    large = [o.stated_error / o.true_error for o in outcomes if o.true_error > 0.01]
    good, close = [o for o in outcomes if o.good], [o for o in outcomes if o.moments <= 0.05]
    return (
        f"{len(outcomes)} expansions. Moments off by over 5 % without a warning: {sum(o.silent for o in outcomes)}.\n"
        f"True error over 1 %: {len(large)}; .error below half of it: {sum(o.understated for o in outcomes)}; "
        f"least ratio {min(large):.2f}, median {np.median(large):.2f}.\n"
        f"True error under 5 %: {len(good)}; of those warned: {sum(o.warned for o in good)}.\n"
        f"Moments within 5 %: {len(close)}; of those warned: {sum(o.warned for o in close)}."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--fresh", type=int, metavar="SEED")
    parser.add_argument("--count", type=int, default=len(PAIRS))
    options = parser.parse_args()
    print(f"| kind | model | inputs | order | truth | {' | '.join(RULES)} |\n{'|---' * 8}|")
    outcomes = []
    for pair in PAIRS[: options.count] if options.fresh is None else fresh_pairs(options.fresh, options.count):
        mean, std, found = measure(pair)
        outcomes += found
        print(row(pair, mean, std, found), flush=True)
    print(f"\n{verdict(outcomes)}")


if __name__ == "__main__":
    main()
