"""The error-state Kalman filter, strapdown mechanisation and alignment."""
