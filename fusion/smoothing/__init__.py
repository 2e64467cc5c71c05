"""After the drive: the same estimator run backwards, and the two directions joined."""
