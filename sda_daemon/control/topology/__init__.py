"""What is fed, dark or looped, and which switches have moved without a command."""

from sda_daemon.control.topology.processor import TopologyProcessor
from sda_daemon.control.topology.supply import Topology, touching

__all__ = ["Topology", "TopologyProcessor", "touching"]
