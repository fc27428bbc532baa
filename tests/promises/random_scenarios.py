"""Small random scenarios that between them use every setting of 0.2.0, and their files."""

import random
from pathlib import Path

PLUGINS = Path(__file__).with_name("plugins.py")
POLICIES = ("whittle", "stlw", "stlw-feasible", "edf", "lst", "greedy", "priced", "finish")
OWN_POLICIES = tuple(
    f"{PLUGINS}:{name}"
    for name in (
        *("hopeful", "weighted", "sees_everything", "across_users", "Patient"),
        *("above_average", "Lottery"),
    )
)
LEARNERS = ("mle", "bayes", "bayes-mean", "psbl", "tracking", f"{PLUGINS}:Smoothing")

# Each of these goes with any other setting.
_FREE = {
    "alpha": (0, 0.001, 0.5, 50),
    "penalty": ("quadratic",),
    "discount": (0.8, 1),
    "max_share": (0.1, 0.5),
    "cpu_ghz": ((0.5,), (0.1, 0.7)),
    "server_ghz": (1, 5),
    "cycles_per_bit": ((2e5,), (1e4, 1e6)),
    "subtask_bits": ((80,), (50, 400)),
    "capacitance": (3e-28,),
    "power_dbm": ((5, 15),),
    "distance_m": ((20, 900),),
    "bandwidth_hz": (1e4, 3e5),
    "noise_dbm_hz": (-165,),
    "path_gain_db": (-30,),
    "reference_distance_m": (2,),
    "path_loss_exponent": (3.2,),
    "noise_variance": ((0.01, 4),),
    "queue": ("deadline",),
    "drop_lost": (True,),
}
_GENERATED = {
    "arrival_probability": (0.1, 1),
    "max_duration": (4, 16),
    "max_subtasks": (12, 45),
    "task_shape": ("independent",),
}
_DEVICE_COLUMNS = {
    "cpu_ghz": (0.3, 0.9, ""),
    "cycles_per_bit": (1e5, 6e5),
    "subtask_bits": (90, 250),
    "power_dbm": (12, 24, ""),
    "weight": (0, 0.5, 1, 8, ""),
}


def scenario(number, folder):
    """The settings of scenario `number`. Its files are written into `folder`."""
    draw = _Draw(number, folder)
    parts = (draw.policy, draw.savings, draw.tasks, draw.places, draw.scarcity, draw.devices)
    # The relaxed bound and the short cuts apply only to a plain cell.
    for part in (draw.policy, draw.tasks) if number % 18 == 17 else parts:
        part()
    return draw.settings


class _Draw:
    def __init__(self, number, folder):
        self.number, self.folder, self.random = number, Path(folder), random.Random(number)
        self.names = [f"user-{row}" for row in range(self.random.randint(3, 14))]
        self.slots = self.random.randint(12, 70)
        self.settings = {"seed": self.random.randrange(10**6), "slots": self.slots}
        self.device_columns = {}
        self.maybe(0.8, servers=(0, 1, 1, 2, 2, 3, 3, 4, 6))
        self.maybe(0.2, **_FREE)

    def chance(self, share):
        return self.random.random() < share

    def maybe(self, share, **choices):
        for name, values in choices.items():
            if self.chance(share):
                self.settings[name] = self.random.choice(values)

    def column(self, values, rows):
        return self.random.choices(values, k=rows)

    def write(self, setting, columns, header=True, encoding="utf-8"):
        rows = [columns] * header + list(zip(*columns.values(), strict=True))
        path = self.folder / f"{self.number}-{setting}.csv"
        text = "".join(",".join(map(str, row)) + "\n" for row in rows)
        if "decimal" in self.settings:
            text = text.replace(",", ";").replace(".", ",")
        path.write_text(text, encoding)
        self.settings[setting] = str(path)

    @property
    def physical(self):
        return "savings" not in self.settings

    def policy(self):
        """In turn, so that a few dozen scenarios have each. The two that plan come thrice."""
        policies = (*POLICIES, *OWN_POLICIES, *POLICIES[-2:] * 2)
        self.settings["policy"] = policies[self.number % len(policies)]
        if self.settings["policy"].endswith("weighted"):
            self.settings["params"] = {"V": self.random.choice((0.1, 30))}

    def savings(self):
        if self.number % 3 == 0:
            self.settings["learner"] = LEARNERS[self.number // 3 % len(LEARNERS)]
        if self.settings.get("learner") == "psbl":
            self.maybe(0.7, chain_steps=(3,), prior=("laplace", f"{PLUGINS}:wide_prior"))
        self.maybe(0.2, savings=("gaussian", "laplace"))
        if not self.physical:
            self.maybe(0.6, coherence=(3, 50))
        elif self.chance(0.25):
            quantity, values = self.random.choice(
                [
                    ("snr_db", (-200, -5, 3, 20)),
                    ("gain_db", (-135, -120, -100)),
                    ("path_loss_db", (105, 125, 140)),
                    ("rate_bps", (0, 400, 30_000, 2_000_000)),
                ]
            )
            self.write("channel", {"time": range(25), quantity: self.column(values, 25)})
            self.maybe(0.3, uplink_limit=(False,))

    def tasks(self):
        if self.chance(0.6):
            self.settings["users"] = len(self.names)
            self.maybe(0.3, **_GENERATED)
            return
        users = self.names + self.column(self.names, self.random.randint(0, 50))
        rows = len(users)
        columns = {
            "user": users,
            "arrival": [0, *self.column(range(self.slots), rows - 1)],
            "duration": self.column(range(1, 13), rows),
            "subtasks": self.column(range(30), rows),
        }
        for name, values in ("saving_mj", (-1.5, 0.25, 6, "")), ("weight", (0.5, 3, "")):
            if self.chance(0.3) and self.physical:
                columns[name] = self.column(values, rows)
        self.maybe(0.3, subtask_size=(0.5, 3), queue=("deadline",), drop_lost=(True,))
        self.spell_tasks(columns)

    def spell_tasks(self, columns):
        """Write the tasks in one of the ways that need a setting."""
        style, details = self.number % 7, {}
        if style == 1:
            columns["arrival"] = [1000 * slot + 250 for slot in columns["arrival"]]
            self.settings |= {"unit": "arrival=ms", "slot_seconds": 2}
        elif style == 2:
            columns["arrival"] = [
                f"01/02/2024 10:0{s // 60}:{s % 60:02}" for s in columns["arrival"]
            ]
            self.settings |= {"date_order": "dmy", "slot_seconds": 1}
        elif style == 3:
            columns["größe"] = [size + 0.5 for size in columns.pop("subtasks")]
            self.settings |= {"map": "subtasks=größe", "decimal": "comma", "encoding": "cp1252"}
            details = {"encoding": "cp1252"}
        elif style == 4:
            del columns["duration"]
            self.settings["duration"] = 6
        elif style == 5:
            columns = {name: [*values, values[0]] for name, values in columns.items()}
            columns["subtasks"][-1] = "many"
            self.settings["skip_bad_rows"] = True
        elif style == 6 and self.chance(0.7):
            numbers = ",".join(f"{name}={n}" for n, name in enumerate(columns, 1))
            self.settings |= {"no_header": True, "map": numbers}
            details = {"header": False}
        self.write("tasks", columns, **details)

    def points(self, rows, degrees):
        x_m, y_m = ([self.random.randint(-400, 400) for _ in range(rows)] for _ in "xy")
        if not degrees:
            return {"x_m": x_m, "y_m": y_m}
        return {
            "latitude": [round(48 + y / 111_000, 6) for y in y_m],
            "longitude": [round(11 + x / 74_000, 6) for x in x_m],
        }

    def places(self):
        if self.chance(0.55) or "no_header" in self.settings:
            return
        sites, degrees = self.random.randint(2, 5), self.chance(0.5)
        self.maybe(0.7, servers=(1, 2))
        if self.chance(0.5):
            self.settings["hex_sites"] = sites
            self.maybe(0.6, site_spacing_m=(150, 300))
        else:
            columns = self.points(sites, degrees)
            for name, values in ("servers", (0, 1, 1, 3)), ("server_ghz", (1.5, 4, "")):
                if self.chance(0.4):
                    columns[name] = self.column(values, sites)
            self.write("sites", columns)
            self.device_columns |= self.points(len(self.names), degrees)
        if self.chance(0.4):
            self.settings["movement"] = "waypoint"
            self.maybe(0.8, speed_mps=((20, 60), (100, 100)))
        elif self.chance(0.5) and "date_order" not in self.settings:
            times = sorted(self.random.sample(range(1, self.slots), 2))
            fixes = [
                (name, time)
                for name in self.names
                for time in (0, *times, self.slots)[self.chance(0.2) : 4 - self.chance(0.2)]
            ]
            track = dict(zip(("user", "time"), zip(*fixes, strict=True), strict=True))
            self.write("movement", track | self.points(len(fixes), degrees))
        self.maybe(0.7, handover=("hysteresis", "priced", "priced"))
        self.maybe(0.4, handover_ms=(0, 1000, 3000))
        if self.settings.get("handover") == "hysteresis":
            self.maybe(0.7, hysteresis_db=(0.5, 8), trigger_ms=(0, 2500))

    def scarcity(self):
        self.maybe(0.3, cloud_price_mj=(0, 1, 4))
        if "cloud_price_mj" in self.settings:
            self.maybe(0.5, cloud_delay_slots=(0, 4))
        if not self.physical:
            return
        self.maybe(0.3, band_hz=(2e4, 2e5), battery_j=((0.001, 0.04), (0.05, 0.3)))
        if "band_hz" in self.settings:
            self.maybe(0.4, band_rule=("equal",))
        if self.chance(0.1):
            self.device_columns["battery_j"] = [0.02, *self.column((0.01, ""), len(self.names) - 1)]
        if "battery_j" in self.settings | self.device_columns:
            self.maybe(0.6, harvest_mj=(0.05, 0.5))
        if self.chance(0.25) and not {"tasks", "channel", "movement"} & self.settings.keys():
            self.settings |= {
                "uplink_limit": True,
                "slot_seconds": self.random.choice((3e-4, 0.02)),
            }

    def devices(self):
        if self.chance(0.3):
            for name in self.random.sample(sorted(_DEVICE_COLUMNS), 3):
                self.device_columns[name] = self.column(_DEVICE_COLUMNS[name], len(self.names))
        if self.device_columns and "no_header" not in self.settings:
            self.write("devices", {"user": self.names} | self.device_columns)
