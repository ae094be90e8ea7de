"""The ensemble Kalman filters, whose analysis is a combination of the members."""
