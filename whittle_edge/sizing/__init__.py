"""Sizing a site for real work: a workload file, a shared link, a load test and a plan."""
