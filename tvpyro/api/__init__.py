"""The public calls: options in, results out."""
