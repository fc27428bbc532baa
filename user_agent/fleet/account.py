"""Earlier names of what is now in `outcome`."""

from user_agent.fleet.outcome import FleetOutcome, SiteTotals, slot_series

__all__ = ["Account", "Stays", "slot_series"]
Account = FleetOutcome
Stays = SiteTotals
