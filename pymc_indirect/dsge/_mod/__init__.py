"""Reading Dynare's .mod files. Nothing in a file is ever run as MATLAB or as Python."""
