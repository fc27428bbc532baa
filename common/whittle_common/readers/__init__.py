"""Users' files: tables, radio logs and scenarios.

`formats` turns bytes into a sheet, `cells` turns its text into values, and the readers of tasks,
devices, radio and movement stand on both. A published layout is a row in `formats.layouts`.

A reader of a new kind of table lists its columns in `columns.FILES`, under the name of its setting,
and is a function of a `Table`:

    def _walks(table: Table, scenario: Scenario) -> Walks:
        table.require("time")
        seconds, _ = read_seconds(table, "time", scenario)      # times.py
        places = read_places(table)                             # coordinates.py
        names, user = read_names(table, "user")                 # names.py
        speed = read_numbers(table, "speed", missing=("",))     # numbers.py
        table.refuse("speed", speed < 0, "is negative")
        return Walks(...)

    table = open_table(scenario, "movement")
    walks = table.parse(lambda rows: _walks(rows, scenario))

Every container, format, encoding and unit, `--map` and `--no-header` then apply to it. Under
`--skip-bad-rows`, `parse` calls the function again without the rows that it refused, so it must
change nothing but `table.notes`. For a format that is no table, `source.load` gives the text.
"""
