"""Stop SVI once the guide has stopped moving, which the loss shows badly."""

import wine

import tvpyro as tv


def main(every: int = 50, tol: float = 0.01, most: int = 3000) -> tv.Monitor:
    step = wine.start(seed=0)
    monitor = tv.Monitor(wine.guide, every=every, tol=tol)
    losses = []
    for _ in range(most):
        losses.append(step())
        if monitor.step():
            break

    for count, result in zip(monitor.steps, monitor.history, strict=True):
        print(f"step {count:4}: loss {losses[count - 1]:.2f}, moved {result:.2g}")
    monitor.plot().figure.savefig("monitor.png", bbox_inches="tight")
    print(f"Stopped after {len(losses)} steps. The plot is in monitor.png.")
    return monitor


if __name__ == "__main__":
    main()
