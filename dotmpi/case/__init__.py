"""The case file: its keys, its values, and the built-in cases."""
