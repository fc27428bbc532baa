"""From a path to a sheet: packing, encodings, table formats, and which heading is which column."""
