"""An aligned pair in, numbers out. No engine knows of Pyro or `torch.distributions`."""
