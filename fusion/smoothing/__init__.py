"""Two-filter smoothing: the estimator run backwards in time, and combined with the forward run."""
