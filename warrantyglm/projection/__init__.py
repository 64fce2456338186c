"""The engine that carries a fitted model into the future. It names no model."""
