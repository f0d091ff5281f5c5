"""The base classes of blocks, and what completes a block when it is built."""
