"""The methods that sample under proved bounds."""

from jaxrs.methods.certified.astar import AStar
from jaxrs.methods.certified.osstar import OSStar

__all__ = ["AStar", "OSStar"]
