"""Blocks as numerical objectives, and the first step that completes a quadratic block."""
