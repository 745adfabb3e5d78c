-- Detections, orbits, the ledger, and what the daemon needs to count each alert exactly once.
-- A night is numbered by the MJD of the local date on which it ends. Times named *_at are ISO 8601 in UTC.

CREATE TABLE meta (
    key TEXT PRIMARY KEY,
    value TEXT NOT NULL -- JSON
) WITHOUT ROWID;

CREATE TABLE orbits (
    orbit_id INTEGER PRIMARY KEY,
    state TEXT NOT NULL CHECK (state IN ('active', 'dormant', 'merged', 'withdrawn')),
    merged_into INTEGER, -- the final survivor, however many mergers followed
    designation TEXT, -- of the catalogue object that this orbit turned out to be
    created_night INTEGER NOT NULL,
    updated_night INTEGER NOT NULL,
    mjd_tdb REAL NOT NULL,
    x REAL NOT NULL, y REAL NOT NULL, z REAL NOT NULL,
    vx REAL NOT NULL, vy REAL NOT NULL, vz REAL NOT NULL,
    a_au REAL, e REAL, i_deg REAL, node_deg REAL, peri_deg REAL, mean_anomaly_deg REAL, q_au REAL,
    sigma_a_au REAL, sigma_e REAL, sigma_i_deg REAL, sigma_q_au REAL,
    cov_x_x REAL,
    cov_y_x REAL, cov_y_y REAL,
    cov_z_x REAL, cov_z_y REAL, cov_z_z REAL,
    cov_vx_x REAL, cov_vx_y REAL, cov_vx_z REAL, cov_vx_vx REAL,
    cov_vy_x REAL, cov_vy_y REAL, cov_vy_z REAL, cov_vy_vx REAL, cov_vy_vy REAL,
    cov_vz_x REAL, cov_vz_y REAL, cov_vz_z REAL, cov_vz_vx REAL, cov_vz_vy REAL, cov_vz_vz REAL,
    h_mag REAL,
    mag_scatter REAL,
    n_obs INTEGER NOT NULL,
    n_nights INTEGER NOT NULL,
    first_mjd_utc REAL,
    last_mjd_utc REAL,
    arc_days REAL,
    reduced_chi2 REAL,
    rms_arcsec REAL,
    significance REAL,
    model TEXT
);
CREATE INDEX orbits_by_state ON orbits (state);
CREATE INDEX orbits_by_survivor ON orbits (merged_into) WHERE merged_into IS NOT NULL;

-- The pool is every row with neither an orbit_id nor a designation. Only those rows expire.
CREATE TABLE detections (
    arrival INTEGER PRIMARY KEY AUTOINCREMENT,
    obs_id NOT NULL UNIQUE, -- no declared type, so that integers and text both stay as they came
    night INTEGER NOT NULL,
    mjd_utc REAL NOT NULL,
    ra_deg REAL NOT NULL,
    dec_deg REAL NOT NULL,
    sigma_ra_arcsec REAL NOT NULL,
    sigma_dec_arcsec REAL NOT NULL,
    observatory TEXT NOT NULL,
    mag REAL,
    mag_err REAL,
    band TEXT NOT NULL DEFAULT '',
    known_name TEXT, -- the known object that the alert itself names
    known_distance_arcsec REAL,
    fresh INTEGER NOT NULL DEFAULT 1, -- no run has seen it yet, or it has been unlinked since
    provisional_orbit_id INTEGER, -- attributed on arrival; the next run confirms or clears it
    provisional_designation TEXT,
    orbit_id INTEGER,
    designation TEXT, -- of the catalogue object that it is attributed to
    residual_ra_arcsec REAL,
    residual_dec_arcsec REAL,
    linked_by TEXT,
    density_per_deg2 REAL
);
CREATE INDEX detections_in_pool ON detections (night) WHERE orbit_id IS NULL AND designation IS NULL;
CREATE INDEX detections_by_orbit ON detections (orbit_id) WHERE orbit_id IS NOT NULL;
CREATE INDEX detections_by_designation ON detections (designation) WHERE designation IS NOT NULL;
CREATE INDEX detections_fresh ON detections (night) WHERE fresh;
CREATE INDEX detections_provisional ON detections (night)
    WHERE provisional_orbit_id IS NOT NULL OR provisional_designation IS NOT NULL;

-- The ids of the window's filtered alerts, so that a second delivery counts as a duplicate.
CREATE TABLE filtered_alerts (
    night INTEGER NOT NULL,
    obs_id NOT NULL,
    PRIMARY KEY (night, obs_id)
) WITHOUT ROWID;

CREATE TABLE alert_counts (
    night INTEGER NOT NULL, -- 0 for quarantined packets, whose time cannot be trusted
    outcome TEXT NOT NULL CHECK (outcome IN ('accepted', 'filtered', 'duplicates', 'quarantined')),
    reason TEXT NOT NULL,
    alerts INTEGER NOT NULL,
    PRIMARY KEY (night, outcome, reason)
) WITHOUT ROWID;

CREATE TABLE quarantine (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    received_at TEXT NOT NULL,
    origin TEXT NOT NULL, -- a file and member, or a topic, partition and offset
    record INTEGER NOT NULL, -- which record of the packet; -1 for all of it
    reason TEXT NOT NULL,
    detail TEXT NOT NULL,
    digest TEXT NOT NULL, -- SHA-256 of the bytes that were read
    size_bytes INTEGER NOT NULL,
    kept_bytes INTEGER NOT NULL, -- less than size_bytes when the packet was over the size limit
    packet BLOB NOT NULL,
    UNIQUE (origin, record, digest)
);

-- The ledger.
CREATE TABLE runs (
    run_id INTEGER PRIMARY KEY,
    night INTEGER NOT NULL,
    status TEXT NOT NULL CHECK (status IN ('done', 'failed')),
    started_at TEXT NOT NULL,
    finished_at TEXT NOT NULL,
    last_arrival INTEGER, -- the newest detection that the run could see
    version TEXT NOT NULL, -- of thor-stream
    settings TEXT NOT NULL, -- JSON
    counts TEXT NOT NULL, -- JSON
    seconds TEXT NOT NULL, -- JSON
    error TEXT
);

-- How far each replayed file has been read.
CREATE TABLE sources (
    fingerprint TEXT PRIMARY KEY,
    name TEXT NOT NULL,
    packets INTEGER NOT NULL,
    complete INTEGER NOT NULL
) WITHOUT ROWID;

CREATE TABLE offsets (
    topic TEXT NOT NULL,
    partition INTEGER NOT NULL,
    next_offset INTEGER NOT NULL,
    last_digest TEXT, -- of the message before next_offset; a recreated topic holds another one there
    PRIMARY KEY (topic, partition)
) WITHOUT ROWID;

CREATE TABLE gaps (
    id INTEGER PRIMARY KEY,
    found_at TEXT NOT NULL,
    topic TEXT NOT NULL,
    partition INTEGER NOT NULL,
    cause TEXT NOT NULL,
    expected_offset INTEGER NOT NULL,
    resumed_offset INTEGER NOT NULL
);

CREATE TABLE outbox (
    event_id INTEGER PRIMARY KEY AUTOINCREMENT,
    event TEXT NOT NULL -- JSON, with the fields of orbit_event.avsc
);
