"""Two seeds of one mixture look unrelated, until their cluster labels are matched."""

import matplotlib.pyplot as plt
import wine

import tvpyro as tv


def main(steps: int = 400) -> tuple[tv.Comparison, tv.Comparison]:
    fits = []
    for seed in (0, 1):
        wine.fit(seed, steps)
        fits.append(tv.snapshot(wine.guide))

    raw, aligned = tv.compare(*fits), tv.compare(*fits, align="z")
    print(raw, aligned, sep="\n\n")

    figure, axes = plt.subplots(2, 2, figsize=(10, 6), layout="constrained")
    raw.plot(axes[0])[0].set_title("Two seeds, as fitted")
    aligned.plot(axes[1])[0].set_title('With align="z"')
    figure.savefig("two_seeds.png")
    print("\nThe plot is in two_seeds.png.")
    return raw, aligned


if __name__ == "__main__":
    main()
