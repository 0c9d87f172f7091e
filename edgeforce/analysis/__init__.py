"""Work on whole rigs and records: observability, tuning, calibration, error measures."""
