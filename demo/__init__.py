"""The demonstration behind ``make demo`` and ``pymc-indirect-demo``."""
