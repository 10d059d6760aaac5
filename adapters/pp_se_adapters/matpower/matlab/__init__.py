"""The part of the MATLAB language that case files use, and MATLAB's .mat files."""
