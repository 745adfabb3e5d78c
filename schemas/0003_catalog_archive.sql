-- The catalogue of known orbits, the archive of unlinked detections that have left the window, and sweeps.

CREATE TABLE catalog (
    object_id INTEGER PRIMARY KEY, -- never reused
    designation TEXT NOT NULL UNIQUE,
    retired INTEGER NOT NULL DEFAULT 0, -- dropped by an import, and kept for the detections that name it
    is_comet INTEGER NOT NULL,
    h_mag REAL,
    mjd_tdb REAL NOT NULL,
    x REAL NOT NULL, y REAL NOT NULL, z REAL NOT NULL,
    vx REAL NOT NULL, vy REAL NOT NULL, vz REAL NOT NULL
);

-- The whole catalogue, integrated to an epoch near the window. An import empties it, and the next run fills it.
CREATE TABLE catalog_carried (
    block INTEGER PRIMARY KEY,
    objects BLOB NOT NULL -- a structured array in NumPy's .npy format
);

CREATE TABLE archive (
    night INTEGER NOT NULL,
    cell INTEGER NOT NULL, -- 360 * floor(dec_deg + 90) + floor(ra_deg)
    obs_id NOT NULL, -- no declared type, as in detections
    mjd_utc REAL NOT NULL,
    ra_deg REAL NOT NULL,
    dec_deg REAL NOT NULL,
    sigma_ra_arcsec REAL NOT NULL,
    sigma_dec_arcsec REAL NOT NULL,
    observatory TEXT NOT NULL,
    mag REAL,
    mag_err REAL,
    band TEXT NOT NULL,
    density_per_deg2 REAL,
    known_name TEXT,
    known_distance_arcsec REAL,
    PRIMARY KEY (night, cell, obs_id)
) WITHOUT ROWID;

CREATE TABLE archive_nights (
    night INTEGER NOT NULL,
    observatory TEXT NOT NULL,
    first_mjd_utc REAL NOT NULL,
    last_mjd_utc REAL NOT NULL,
    detections INTEGER NOT NULL,
    PRIMARY KEY (night, observatory)
) WITHOUT ROWID;

-- The nights of tables that sweeps have taken in.
CREATE TABLE swept_nights (
    fingerprint TEXT NOT NULL, -- SHA-256 of the ids and times of its rows
    night INTEGER NOT NULL,
    PRIMARY KEY (fingerprint, night)
) WITHOUT ROWID;
