"""Engines that validate, join and count where the data are."""
