"""From a scan to planes, kerbs, poles and edges, and their measurement models."""
