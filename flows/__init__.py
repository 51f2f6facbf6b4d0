"""The command line, recipes and Prefect flows."""
