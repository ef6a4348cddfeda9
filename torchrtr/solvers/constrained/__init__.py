"""Equalities and inequalities on top of the manifolds: the method of multipliers."""
