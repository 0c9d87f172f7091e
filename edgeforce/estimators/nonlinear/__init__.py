"""Methods for nonlinear and changing structures, on one square-root filter."""
