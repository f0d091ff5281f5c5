"""Pictures of plain tables and arrays."""
