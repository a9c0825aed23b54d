"""Arithmetic that several families use."""
