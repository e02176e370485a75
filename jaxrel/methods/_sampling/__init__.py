"""What the estimators that draw independent samples share: densities, weights and budgets."""
