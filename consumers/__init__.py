"""One TOML file for each alert stream."""
