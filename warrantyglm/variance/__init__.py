"""How claims vary beyond Poisson: the options, the components and their estimators."""
