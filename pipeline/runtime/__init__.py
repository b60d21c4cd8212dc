"""Cutting a recipe into tiles, and running them. It knows no verb and no method by name."""
