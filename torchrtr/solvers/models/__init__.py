"""What a step or a verdict solves with: the Hessian, and a change of variables."""
