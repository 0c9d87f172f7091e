"""Methods for linear structures."""
