"""What every part uses: arrays, errors, warnings, progress, caches, and the limits on memory and threads."""
