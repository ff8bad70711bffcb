"""For the kinds that do not yet import `jaxrecon.io.schema`."""

from jaxrecon.io.schema import *  # noqa: F403
