"""Numerical tools shared by the models. Nothing here is public."""
