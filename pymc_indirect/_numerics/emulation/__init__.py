"""Emulators of costly statistics, and the mixtures that say where they are needed."""
