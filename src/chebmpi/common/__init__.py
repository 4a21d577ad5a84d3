"""What every part uses: arrays, errors, progress and the memory limit."""
