-- What few detections have: who measured them and under what name, and where a moving observer was.
-- The rows follow a detection's id, whether it is in the pool, in an orbit or in the archive.

CREATE TABLE provenance (
    obs_id NOT NULL PRIMARY KEY, -- no declared type, as in detections
    reported INTEGER NOT NULL, -- the Minor Planet Center has it, or its observer has sent it there
    fields TEXT NOT NULL -- JSON: those of PROVENANCE_FIELDS in columns.py that the row has, as text
) WITHOUT ROWID;

-- From the geocentre, on the axes of the ICRF.
CREATE TABLE observer_positions (
    obs_id NOT NULL PRIMARY KEY,
    x_km REAL NOT NULL, y_km REAL NOT NULL, z_km REAL NOT NULL
) WITHOUT ROWID;
