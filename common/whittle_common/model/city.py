"""Lays out a map: its sites, where each user starts, and how it moves from there."""

from dataclasses import dataclass

import numpy as np

from whittle_common.base.arrays import Floats, Ints
from whittle_common.base.errors import InputError
from whittle_common.model.file_settings import WAYPOINT
from whittle_common.model.geography import Places, hexagonal_grid
from whittle_common.model.movement import Coverage, Fixes, Paths, Tracks, Waypoints
from whittle_common.model.neighbours import Neighbours, nearest_sites
from whittle_common.model.randomness import user_keys
from whittle_common.model.records import SiteRows
from whittle_common.model.repeats import drawn_on_grid
from whittle_common.model.scenario import Scenario

FOREVER = 2**62
_FAR_M = 100_000
_MOST_CROSSINGS = 100
"""Of the ground between two sites in one slot, by a generated user."""


@dataclass(frozen=True)
class Roaming:
    """What users need who can move, or change sites."""

    sites: Places
    origins: Places
    homes: Ints
    """The site at which each starts."""
    paths: Paths | None
    server_ghz: Floats | None
    """Of each site, if they differ."""

    @classmethod
    def among(
        cls, scenario: Scenario, sites: SiteRows, origins: Places, homes: Ints, paths: Paths | None
    ) -> "Roaming":
        speeds = sites.server_ghz
        if speeds is not None:
            speeds = np.where(np.isnan(speeds), scenario.server_ghz, speeds)
        differ = speeds is not None and np.ptp(speeds) > 0
        return cls(sites.places, origins, homes, paths, speeds if differ else None)

    def part(self, rows: Ints) -> "Roaming":
        paths = self.paths and self.paths.part(rows)
        return Roaming(self.sites, self.origins[rows], self.homes[rows], paths, self.server_ghz)


@dataclass(frozen=True)
class Layout:
    sites: SiteRows
    origins: Places
    nearest: Ints
    distance_m: Floats
    roaming: Roaming | None
    stay: Ints | None
    """Two rows: the first and the last slot in which each user is there. None if all always are."""
    moving: bool
    """Whether anybody really leaves its place."""

    @property
    def warning(self) -> str | None:
        """About users so far from every site that their coordinates are surely wrong."""
        far = (self.distance_m > _FAR_M).nonzero()[0]
        if not len(far):
            return None
        lost, hint = self.origins[far], "check their coordinates and the sites'"
        if not lost.in_metres:
            swapped_m = nearest_sites(Places(lost.north, lost.east), self.sites.places)[1]
            if np.median(swapped_m) < _FAR_M:
                hint = "latitude and longitude seem to be swapped"
        return (
            f"{len(far):,} of {len(self.origins):,} users start far from every site, up to "
            f"{self.distance_m.max() / 1000:,.0f} km: {hint}"
        )


def lay_out(
    scenario: Scenario,
    sites: SiteRows | None,
    fixes: Fixes | None,
    names: list[str],
    given: Places | None,
    given_distance_m: Floats | None = None,
) -> Layout | None:
    """What is given is a devices file's, NaN where it has none. None without a map."""
    if not _has_map(scenario, sites):
        return None
    paths: Paths | None = None
    stay, moving = None, False
    if fixes is not None:
        paths, stay = _tracks(scenario, fixes, names, given)
        given, moving = paths.start()[1], _anybody_moves(fixes)
    if sites is None:
        around = None if drawn_on_grid(scenario, given, given_distance_m) else given
        sites = _hexagonal(scenario, around, fixes)
    if given is not None and given.in_metres != sites.places.in_metres:
        raise InputError(
            f"{scenario.sites} is in {sites.places.unit}, but "
            f"{scenario.movement if fixes else scenario.devices} in {given.unit}; give both "
            "latitude and longitude, or both x_m and y_m"
        )
    if scenario.movement == WAYPOINT or scenario.hex_sites:
        keys, coverage = user_keys(scenario.seed, names), _coverage(scenario, sites.places)
        given = _filled(given, coverage.draw(keys, 0))
        if scenario.movement == WAYPOINT:
            paths = Waypoints(keys, given, coverage, _metres_a_slot(scenario, coverage))
            moving = scenario.speed_mps[1] > 0
    if given is None:
        raise InputError("--sites needs --devices with the columns latitude and longitude")
    if len(lost := np.isnan(given.east).nonzero()[0]):
        raise InputError(
            f"{scenario.devices}: user {names[lost[0]]!r} has no {' or '.join(given.columns)}, "
            "which --sites needs"
        )
    nearest, distance_m = nearest_sites(given, sites.places)
    roams = paths is not None or scenario.handover_heeds_prices
    roaming = Roaming.among(scenario, sites, given, nearest, paths) if roams else None
    return Layout(sites, given, nearest, distance_m, roaming, stay, moving)


def _has_map(scenario: Scenario, sites: SiteRows | None) -> bool:
    if sites is not None and scenario.hex_sites:
        raise InputError("--sites and --hex-sites each give the map; keep one")
    if sites is None and not scenario.hex_sites:
        if scenario.movement is not None or scenario.handover != "nearest":
            flag = "--movement" if scenario.movement is not None else "--handover"
            raise InputError(f"{flag} needs a map: give --sites FILE, or --hex-sites 7")
        return False
    return True


def _tracks(
    scenario: Scenario, fixes: Fixes, names: list[str], given: Places | None
) -> tuple[Tracks, Ints]:
    """A user that the file leaves out stands where the devices file has it."""
    track_of = {name: track for track, name in enumerate(fixes.names)}
    track = np.array([track_of.get(name, -1) for name in names])
    first, count = fixes.first[track], fixes.count[track]
    times, places = fixes.times, fixes.places
    stay = fixes.stay[:, track]
    if len(still := (track < 0).nonzero()[0]):
        placed = given is not None and given.in_metres == places.in_metres
        lost = still[np.isnan(given.east[still])] if given is not None and placed else still
        if given is None or len(lost):
            raise InputError(
                f"{scenario.movement} has no user {names[lost[0]]!r}; its {len(fixes.names):,} "
                f"begin with {', '.join(map(repr, fixes.names[:3]))}. Any other needs "
                f"{' and '.join(places.columns)} in --devices"
            )
        first[still], count[still] = len(times) + np.arange(len(still)), 1
        stay[:, still] = [[0], [FOREVER]]
        times = np.append(times, np.zeros(len(still)))
        east, north = np.append(places.east, given.east[still]), given.north[still]
        places = Places(east, np.append(places.north, north), places.in_metres)
    return Tracks(times, places, first, count), stay


def _anybody_moves(fixes: Fixes) -> bool:
    origins = fixes.places[np.repeat(fixes.first, fixes.count)]
    return bool(((origins.east != fixes.places.east) | (origins.north != fixes.places.north)).any())


def _hexagonal(scenario: Scenario, given: Places | None, fixes: Fixes | None) -> SiteRows:
    assert scenario.hex_sites
    centre = Places(np.zeros(1), np.zeros(1), in_metres=True)
    if fixes is not None:
        centre = fixes.middle()
    elif given is not None:
        known = given[np.isfinite(given.east).nonzero()[0]]
        centre = (
            known.middle() if len(known) else Places(centre.east, centre.north, given.in_metres)
        )
    places = hexagonal_grid(scenario.hex_sites, scenario.site_spacing_m, centre)
    names = [f"site-{number}" for number in range(len(places))]
    return SiteRows(names, places, np.full(len(places), np.nan))


def _coverage(scenario: Scenario, sites: Places) -> Coverage:
    if scenario.hex_sites or len(sites) == 1:
        return Coverage(sites, scenario.site_spacing_m)
    apart_m = sites.metres(Neighbours(sites, 2)(sites.points())[1][:, 1])
    apart_m = apart_m[apart_m >= 1]
    return Coverage(sites, float(np.median(apart_m)) if len(apart_m) else scenario.site_spacing_m)


def _filled(given: Places | None, drawn: Places) -> Places:
    if given is None:
        return drawn
    blank = np.isnan(given.east)
    east, north = np.where(blank, [drawn.east, drawn.north], [given.east, given.north])
    return Places(east, north, drawn.in_metres)


def _metres_a_slot(scenario: Scenario, coverage: Coverage) -> tuple[float, float]:
    low, high = (speed * (scenario.slot_seconds or 1) for speed in scenario.speed_mps)
    if high > _MOST_CROSSINGS * coverage.spacing_m:
        raise InputError(
            f"a user would go {high:,.0f} m in one slot, among sites {coverage.spacing_m:,.0f} m "
            "apart; lower --speed-mps or --slot-seconds"
        )
    return low, high
