"""Fleets and auctions run on virtual time, with no network between them."""
