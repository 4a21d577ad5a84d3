"""Qt parts that widgets are made of: forms, plots, jobs and dialogs."""
