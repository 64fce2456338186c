"""The catalogue of named models: one TOML file each."""
