"""Frozen float64 copies of any distribution: building, drawing, scoring and storing them."""
