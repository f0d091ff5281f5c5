"""Reports, tables and plots of finished results."""
