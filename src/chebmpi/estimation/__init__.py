"""The receive chain and the particles, estimated from data."""
