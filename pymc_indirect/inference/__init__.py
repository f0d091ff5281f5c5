"""Fitting, sampling and correcting, written once for every quadratic block. Import from ``pymc_indirect``."""
