"""Optimizers that step along the gradients in `.grad`, our own and wrapped ones."""
