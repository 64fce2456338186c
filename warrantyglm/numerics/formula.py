"""Design matrices from formulas. The only module that imports patsy."""
