"""The SEEK family and the extended Kalman filter, which correct one state within a basis."""
