"""How far do the cluster assignments of 178 wines move between two stages of SVI?"""

import wine

import tvpyro as tv


def main(early: int = 150, late: int = 300) -> tv.TVResult:
    step = wine.start(seed=0)
    stages = []
    for count in range(1, late + 1):
        loss = step()
        if count in (early, late):
            print(f"step {count}: loss {loss:.2f}")
            stages.append(tv.snapshot(wine.guide))

    print(f"Distance between the two posteriors over {wine.CLUSTERS}^{len(wine.DATA)} assignments:")
    sampled = tv.tv_distance(*stages, eps=0.01, method="filtered", seed=0)
    print(sampled)
    print(tv.tv_distance(*stages, eps=0.001, method="certified"))
    return sampled


if __name__ == "__main__":
    main()
