"""The accuracy of the shift and mean estimators."""
