"""The accounts of a solve, the rules that end it, and its result."""
