"""A summary in words, the same in a terminal, a notebook and a report."""

from typing import Any

SITE_HEADER = ("Site", "Users", "Servers", "Completed", "Reward (mJ)")
_SITES_SHOWN = 12


def summary_lines(summary: dict[str, Any]) -> list[tuple[str, str]]:
    capacity = summary["servers"] * summary["slots"]
    used = f" ({summary['grants'] / capacity:.1%} of server slots)" if capacity else ""
    fairness = "none" if summary["fairness"] is None else "{fairness:.3f} by Jain's index"
    if starved := summary["starved_users"]:
        fairness += f"; {starved:,} user{'s' * (starved > 1)} completed no task"
    latency = "median {latency_p50_slots:,} slots, 95% within {latency_p95_slots:,}"
    latency += ", mean {latency_mean_slots:,.2f}"
    energy_used = "" if summary["energy_used_j"] is None else "; {energy_used_j:,.3f} J used"
    lines = [
        ("Cell", "{users:,} users, {servers:,} servers, {slots:,} slots, seed {seed}"),
        ("Policy", "{policy}, learner {learner}"),
        ("Completed", "{completed:,} of {tasks:,} tasks ({completion_ratio:.1%})"),
        ("Fairness", fairness),
        ("Latency", "no task finished" if summary["latency_p50_slots"] is None else latency),
        ("Reward", "{reward:,.1f} mJ discounted, {undiscounted_reward:,.1f} mJ undiscounted"),
        ("Energy saved", "{energy_saved_j:,.3f} J" + energy_used),
        ("Grants", "{grants:,}" + used),
        ("Saving error", "{saving_rmse_mj:.3f} mJ RMS"),
    ]
    if summary.get("handovers"):
        each = f"{summary['handovers'] / summary['users']:,.1f} a user"
        lines.append(
            ("Handovers", "{handovers:,} (" + each + "), {ping_pongs:,} of them ping-pongs")
        )
    if "flat_users" in summary:
        lines.append(("Batteries", "{flat_users:,} of {users:,} ran flat"))
    if "cloud_batches" in summary:
        lines.append(("Cloud batches", "{cloud_batches:,}"))
    worded = [(label, text.format(**summary)) for label, text in lines]
    if rows := summary.get("skipped_rows"):
        causes = (f"{cause} ({count:,})" for cause, count in summary["skipped_by_cause"].items())
        worded.append(("Skipped", f"{rows:,} row{'s' * (rows > 1)}: {', '.join(causes)}"))
    return worded


def site_lines(summary: dict[str, Any]) -> tuple[list[list[str]], str]:
    """The largest sites of a map, and a note if there are more."""
    sites = sorted(summary.get("sites", ()), key=lambda site: -site["mean_users"])
    cells = (
        "{site}",
        "{mean_users:,.1f}" if summary.get("handovers") else "{mean_users:,.0f}",
        "{servers:,}",
        "{completion_ratio:.1%}",
        "{reward:,.1f}",
    )
    rows = [[cell.format(**site) for cell in cells] for site in sites[:_SITES_SHOWN]]
    return rows, f"The largest {len(rows)} of {len(sites):,} sites" if sites[len(rows) :] else ""
