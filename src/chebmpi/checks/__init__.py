"""The checks that a scan passes through before any method sees it."""
