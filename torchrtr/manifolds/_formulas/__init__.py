"""The formulas that several manifolds share."""
