"""When each row was sampled: stamps, rates, even grids and spans of time."""
