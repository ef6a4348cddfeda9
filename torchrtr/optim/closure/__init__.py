"""Optimizers that take a closure, and evaluate it at several points in a step."""
