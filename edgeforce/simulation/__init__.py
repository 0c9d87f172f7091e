"""True responses and load shapes. Shares no discretisation with the estimators."""
