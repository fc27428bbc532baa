"""Index scheduling of deadline tasks on shared edge servers."""
