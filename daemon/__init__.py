"""Configuration, queues, the synchronizer, the fusion worker, outputs and supervision."""
