"""From a scan to planes, poles and edges, and their measurement models."""
