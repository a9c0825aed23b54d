"""A model's true posterior."""
