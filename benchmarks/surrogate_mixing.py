"""What training on all families costs each one, against training on it alone for as many steps.

    python benchmarks/surrogate_mixing.py DATASET [--steps 500] [--head-steps 8000]

Every step takes one batch of each family, so the steps for a family are equal. The errors are on a fifth of the
geometries, which neither training nor its validation sees.
"""

import argparse

import jaxhom as jh


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("dataset")
    parser.add_argument("--steps", type=int, default=500)
    parser.add_argument("--head-steps", type=int, default=8000)
    arguments = parser.parse_args()
    data, test = jh.surrogate.load_dataset(arguments.dataset).split(0.2)
    # One interval for each stage: only the last weights count.
    interval = max(arguments.steps, arguments.head_steps)
    settings = jh.surrogate.Settings(
        steps=arguments.steps, head_steps=arguments.head_steps, interval=interval, validation=0
    )

    mixed = jh.surrogate.evaluate(jh.surrogate.train(data, settings), test)
    print("| family | alone | mixed | ratio |\n|---|---|---|---|")
    for family in test.families:
        alone = jh.surrogate.evaluate(jh.surrogate.train(data.select(family), settings), test.select(family))
        errors = alone[family].error.mean(), mixed[family].error.mean()
        print(f"| {family} | {errors[0]:.2%} | {errors[1]:.2%} | {errors[1] / errors[0]:.2f} |", flush=True)


if __name__ == "__main__":
    main()
