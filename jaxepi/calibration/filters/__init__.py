"""The likelihoods: trajectory matching, the Kalman filter and particle filters."""
