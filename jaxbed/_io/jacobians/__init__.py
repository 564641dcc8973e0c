"""A calibrated model as PEST keeps it: control file, Jacobian and prior."""
