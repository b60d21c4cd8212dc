"""Dust: dark or bright blotches that are in one frame only."""
