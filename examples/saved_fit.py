"""Compare a fit that was saved earlier with a new one."""

import tempfile
from pathlib import Path

import pyro
import wine

import tvpyro as tv


def main(steps: int = 150) -> tuple[tv.TVResult, tv.TVResult]:
    with tempfile.TemporaryDirectory() as folder:
        wine.fit(seed=0, steps=steps)
        tv.snapshot(wine.guide).save(Path(folder, "old.npz"))
        pyro.get_param_store().save(str(Path(folder, "old.params")))

        wine.fit(seed=0, steps=2 * steps)

        # A saved snapshot needs none of the old code. Saved parameters need the guide.
        from_snapshot = tv.Product.load(Path(folder, "old.npz"))
        from_params = tv.snapshot(wine.guide, params=Path(folder, "old.params"))

    first, second = (tv.tv_distance(old, wine.guide) for old in (from_snapshot, from_params))
    print("saved snapshot:  ", first)
    print("saved parameters:", second)
    return first, second


if __name__ == "__main__":
    main()
