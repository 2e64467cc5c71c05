from hypothesis import HealthCheck, settings

from planefix.cli import limit_threads

limit_threads()
settings.register_profile(
    "quick",
    derandomize=True,
    max_examples=60,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")
