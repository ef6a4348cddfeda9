"""The algorithms. They know nothing of `torch.optim`, parameter groups or TensorBoard."""
