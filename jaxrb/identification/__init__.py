"""Inertia from gyro logs: windows, the estimator, its uncertainty and rig calibration."""
