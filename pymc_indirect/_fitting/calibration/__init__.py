"""Intervals that hold in finite samples, and checks on those that may not. ``docs/intervals.md`` gives the method."""
