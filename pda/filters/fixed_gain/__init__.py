"""The filters that correct one forecast with a fixed covariance."""
