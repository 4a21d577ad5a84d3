"""Small TOML files: settings and profiles."""
