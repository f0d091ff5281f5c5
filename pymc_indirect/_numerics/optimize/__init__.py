"""Local and global optimisers."""
