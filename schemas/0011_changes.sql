-- What people changed, what runs must respect of it, and each orbit's place in the list of what to look at first.

CREATE TABLE changes (
    change_id INTEGER PRIMARY KEY,
    made_at TEXT NOT NULL,
    action TEXT NOT NULL, -- the command's name
    summary TEXT NOT NULL,
    note TEXT NOT NULL,
    undone_at TEXT,
    steps TEXT NOT NULL -- JSON: pairs of a kind of step and what it takes to reverse it
);

CREATE TABLE change_subjects (
    subject NOT NULL, -- an orbit's id, or a lead's as text
    change_id INTEGER NOT NULL,
    PRIMARY KEY (subject, change_id)
) WITHOUT ROWID;

INSERT INTO changes
SELECT row_number() OVER (ORDER BY decided_at, orbit_id), decided_at, substr(decision, 1, 6),
    'Orbit ' || orbit_id || ' is ' || decision || '.', note, NULL,
    json_array(json_array(substr(decision, 1, 6), json_object('orbit_id', orbit_id)))
FROM reviews;
INSERT INTO change_subjects SELECT json_extract(steps, '$[0][1].orbit_id'), change_id FROM changes;

-- No run takes a pinned observation from its orbit, or gives a barred one to it.
CREATE TABLE rulings (
    orbit_id INTEGER NOT NULL, -- when it was made; it passes to the survivor of a merger
    obs_id NOT NULL,
    ruling TEXT NOT NULL CHECK (ruling IN ('pinned', 'barred')),
    PRIMARY KEY (orbit_id, obs_id)
) WITHOUT ROWID;

-- The names that adopted orbits came with.
CREATE TABLE adopted_names (name TEXT PRIMARY KEY, orbit_id INTEGER NOT NULL) WITHOUT ROWID;

-- Grades follow from the evidence and the settings. This is a copy to sort and filter by: see store/ranking.py.
CREATE TABLE ranking (
    orbit_id INTEGER PRIMARY KEY,
    stale INTEGER NOT NULL DEFAULT 1, -- the orbit has changed since the rest was written
    urgency INTEGER, -- see vetting/urgency.py
    priority REAL, -- the order within one urgency, least first
    grade TEXT,
    orbit_class TEXT,
    flags INTEGER, -- a bit for each of FLAG_COLUMNS
    candidate INTEGER,
    review TEXT,
    created_night INTEGER,
    last_mjd_utc REAL
);
CREATE INDEX ranking_stale ON ranking (orbit_id) WHERE stale;
CREATE INDEX ranking_by_urgency ON ranking (urgency, priority, orbit_id, review) WHERE NOT stale;
INSERT INTO ranking (orbit_id) SELECT orbit_id FROM orbits;

CREATE TRIGGER rank_new_orbit AFTER INSERT ON orbits BEGIN
    INSERT INTO ranking (orbit_id) VALUES (new.orbit_id) ON CONFLICT DO UPDATE SET stale = 1;
END;
CREATE TRIGGER rank_changed_orbit AFTER UPDATE ON orbits BEGIN
    INSERT INTO ranking (orbit_id) VALUES (new.orbit_id) ON CONFLICT DO UPDATE SET stale = 1;
END;
CREATE TRIGGER rank_new_evidence AFTER INSERT ON evidence BEGIN
    UPDATE ranking SET stale = 1 WHERE orbit_id = new.orbit_id;
END;
CREATE TRIGGER rank_changed_evidence AFTER UPDATE ON evidence BEGIN
    UPDATE ranking SET stale = 1 WHERE orbit_id = new.orbit_id;
END;
CREATE TRIGGER rank_new_review AFTER INSERT ON reviews BEGIN
    UPDATE ranking SET stale = 1
    WHERE orbit_id = (SELECT coalesce(merged_into, orbit_id) FROM orbits WHERE orbit_id = new.orbit_id);
END;
CREATE TRIGGER rank_undone_review AFTER DELETE ON reviews BEGIN
    UPDATE ranking SET stale = 1
    WHERE orbit_id = (SELECT coalesce(merged_into, orbit_id) FROM orbits WHERE orbit_id = old.orbit_id);
END;
