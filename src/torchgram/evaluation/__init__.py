"""Bracket and attachment scores, and the baselines to read them against. Nothing here needs torch."""
