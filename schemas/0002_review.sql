-- What people decided about orbits, what was sent to the Minor Planet Center, and the self-audit.

CREATE TABLE reviews (
    orbit_id INTEGER PRIMARY KEY,
    decision TEXT NOT NULL CHECK (decision IN ('accepted', 'rejected')),
    note TEXT NOT NULL,
    decided_at TEXT NOT NULL
);

CREATE TABLE rejected_detections (
    orbit_id INTEGER NOT NULL,
    obs_id NOT NULL,
    linkage TEXT NOT NULL, -- JSON: the whole row, so that a rejection can be undone after the window has moved on
    PRIMARY KEY (orbit_id, obs_id)
) WITHOUT ROWID;

-- Linked detections that lie on a source seen at another time. The witness expires; this does not.
CREATE TABLE stationary_detections (obs_id PRIMARY KEY NOT NULL) WITHOUT ROWID;

CREATE TABLE submissions (
    submission_id INTEGER PRIMARY KEY,
    marked_at TEXT NOT NULL,
    file TEXT NOT NULL
);

CREATE TABLE sent_detections (
    obs_id PRIMARY KEY NOT NULL,
    submission_id INTEGER NOT NULL,
    orbit_id INTEGER NOT NULL, -- when it was sent
    trk_sub TEXT NOT NULL
) WITHOUT ROWID;

-- Known objects that some window held enough alerts of. An object stays findable after they expire.
CREATE TABLE findable_objects (
    name TEXT PRIMARY KEY,
    night INTEGER NOT NULL, -- the first on which it was findable
    a_au REAL -- fitted to its alerts, so that a missed object has one too
) WITHOUT ROWID;

-- The known objects that each live orbit's alerts name.
CREATE TABLE named_orbits (
    orbit_id INTEGER PRIMARY KEY,
    name TEXT NOT NULL, -- one of them
    names INTEGER NOT NULL,
    named_detections INTEGER NOT NULL
);

CREATE INDEX detections_named ON detections (night, known_name, designation) WHERE known_name IS NOT NULL;
