"""Patches: finding those that are alike, transforming their groups, and putting them back."""
