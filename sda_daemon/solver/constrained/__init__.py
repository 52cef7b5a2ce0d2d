"""Searches for where a limit binds, or switching is restricted or has a price. Loss alone misleads there."""
