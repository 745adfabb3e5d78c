-- Names that differ between stores, the ledger of batches, and what the Minor Planet Center answered.

-- An orbit's trkSub is the stream's letter and this number, as six digits of base 36.
CREATE TABLE orbit_numbers (
    orbit_id INTEGER PRIMARY KEY,
    number INTEGER NOT NULL UNIQUE -- under 36^6 = 2176782336
);

-- The orbits that a store already has keep their names.
INSERT INTO orbit_numbers
SELECT orbit_id, ((SELECT created_night FROM orbits ORDER BY orbit_id LIMIT 1) * 1000000 + orbit_id) % 2176782336
FROM orbits;

-- A new orbit's number comes from the last digits of its first fit, in which any two objects differ at random. So it
-- is the same when the same input is linked alike, and unrelated in a store that was rebuilt, or copied and run on.
CREATE TRIGGER number_new_orbit AFTER INSERT ON orbits
WHEN NOT EXISTS (SELECT 1 FROM orbit_numbers WHERE orbit_id = new.orbit_id)
BEGIN
    INSERT INTO orbit_numbers
    SELECT new.orbit_id, (drawn + step.value) % 2176782336 AS free
    FROM (
        SELECT CAST(abs(new.x) * 1e12 AS INTEGER) % 2176782336 + CAST(abs(new.y) * 1e12 AS INTEGER) % 2176782336
            + abs(new.orbit_id) % 2176782336 * 1345325471 + new.created_night * 829348951 AS drawn
    ), (SELECT column1 AS value FROM (VALUES (0), (1), (2), (3), (4), (5), (6), (7))) AS step
    WHERE NOT EXISTS (SELECT 1 FROM orbit_numbers WHERE number = free) LIMIT 1;
END;

-- Every batch that was written, whether it was sent or not.
CREATE TABLE batches (
    submission_id INTEGER PRIMARY KEY,
    marked_at TEXT, -- NULL unless it is marked as sent
    file TEXT NOT NULL,
    written_at TEXT,
    format TEXT, -- psv, xml, obs80, or json for identifications
    keyword TEXT NOT NULL DEFAULT '',
    n_obs INTEGER NOT NULL DEFAULT 0,
    n_objects INTEGER NOT NULL DEFAULT 0,
    n_repeated INTEGER NOT NULL DEFAULT 0, -- observations that another batch had sent when this one was marked
    verdict TEXT CHECK (verdict IN ('accepted', 'refused')), -- the MPC's, of the batch as a whole
    detail TEXT NOT NULL DEFAULT '',
    reply_id INTEGER, -- that gave the verdict
    digest TEXT, -- SHA-256 of the file. This and the next two are NULL for a batch of releases 1 and 2.
    content BLOB, -- the file, deflated
    members BLOB -- its rows for sent_detections, as deflated JSON
);
INSERT INTO batches (submission_id, marked_at, file) SELECT submission_id, marked_at, file FROM submissions;
DROP TABLE submissions;
ALTER TABLE batches RENAME TO submissions;
CREATE INDEX submissions_by_digest ON submissions (digest);

-- orbit_id is 0 for a detection that no orbit held, such as a lead's.
ALTER TABLE sent_detections ADD COLUMN designation TEXT; -- under which it went, in place of its trk_sub
ALTER TABLE sent_detections ADD COLUMN observatory TEXT;
ALTER TABLE sent_detections ADD COLUMN mjd_utc REAL;
ALTER TABLE sent_detections ADD COLUMN ra_deg REAL;
ALTER TABLE sent_detections ADD COLUMN dec_deg REAL;
UPDATE sent_detections SET (observatory, mjd_utc, ra_deg, dec_deg) =
    (SELECT observatory, mjd_utc, ra_deg, dec_deg FROM detections WHERE detections.obs_id = sent_detections.obs_id);
CREATE INDEX sent_by_name ON sent_detections (trk_sub);
CREATE INDEX sent_by_time ON sent_detections (mjd_utc);
CREATE INDEX sent_by_batch ON sent_detections (submission_id);
UPDATE submissions SET (n_obs, n_objects) = (
    SELECT count(*), count(DISTINCT trk_sub) FROM sent_detections WHERE submission_id = submissions.submission_id
);

-- The observations that sent identifications have linked, with the names under which the MPC has them.
CREATE TABLE sent_links (
    obs_id PRIMARY KEY NOT NULL,
    submission_id INTEGER NOT NULL,
    orbit_id INTEGER NOT NULL,
    trk_sub TEXT NOT NULL,
    designation TEXT,
    observatory TEXT,
    mjd_utc REAL,
    ra_deg REAL,
    dec_deg REAL
) WITHOUT ROWID;
CREATE INDEX links_by_orbit ON sent_links (orbit_id);
CREATE INDEX links_by_name ON sent_links (trk_sub);
CREATE INDEX links_by_time ON sent_links (mjd_utc);

CREATE TABLE mpc_replies (
    reply_id INTEGER PRIMARY KEY,
    read_at TEXT NOT NULL,
    digest TEXT NOT NULL UNIQUE -- of what it says
);

-- The MPC's last word on each observation.
CREATE TABLE mpc_answers (
    obs_id PRIMARY KEY NOT NULL,
    reply_id INTEGER NOT NULL,
    orbit_id INTEGER NOT NULL, -- as in sent_detections
    standing TEXT NOT NULL, -- one of store.standings.STANDINGS
    designation TEXT,
    provisional TEXT, -- the designation that it had before this one
    detail TEXT NOT NULL DEFAULT '' -- why it was refused, or its name on the NEO Confirmation Page
) WITHOUT ROWID;
CREATE INDEX answers_by_orbit ON mpc_answers (orbit_id, standing);
CREATE INDEX answers_by_designation ON mpc_answers (designation) WHERE designation IS NOT NULL;
CREATE INDEX answers_by_provisional ON mpc_answers (provisional) WHERE provisional IS NOT NULL;

CREATE INDEX orbits_by_designation ON orbits (designation) WHERE designation IS NOT NULL;

-- Detections in daylight or below the horizon. NULL where an earlier release measured the orbit.
ALTER TABLE evidence ADD COLUMN n_unobservable INTEGER;
