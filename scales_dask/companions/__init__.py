"""Subtracting a star, and finding and measuring the point sources beside it. docs/companions.md has the method."""
