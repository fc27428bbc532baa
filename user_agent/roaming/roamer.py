"""The earlier name of `Mobility`."""

from user_agent.roaming.mobility import Mobility

Roamer = Mobility
