"""Running Redis, predictors and workers as supervised children that never outlive their parent.

Redis and the predictors listen on loopback, with secrets that are new at each start. A child ends
within about 2 s of its parent.
"""

from cachefolio.launch.child import Child, LaunchError, running
from cachefolio.launch.ports import free_port
from cachefolio.launch.predictors import predictor_processes
from cachefolio.launch.redis_server import embedded_redis

__all__ = [
    "Child",
    "LaunchError",
    "embedded_redis",
    "free_port",
    "predictor_processes",
    "running",
]
