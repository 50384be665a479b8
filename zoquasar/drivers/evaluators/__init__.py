"""The part of a solve that varies: where and how its points are evaluated."""
