-- What vetting measures of each orbit when it changes. A grade follows from this row, the orbit's and the settings.
-- thor_stream/columns.py explains the columns. An orbit that has no row is measured by the next run.

CREATE TABLE evidence (
    orbit_id INTEGER PRIMARY KEY,
    moid_au REAL,
    approach_mjd_utc REAL,
    sigma_approach_days REAL,
    approach_au REAL,
    sigma_approach_au REAL,
    possible_impact INTEGER NOT NULL,
    impact_probability REAL,
    impact_mjd_utc REAL,
    sigma_impact_days REAL,
    possible_artificial INTEGER NOT NULL,
    separation_minutes REAL NOT NULL,
    n_separated INTEGER NOT NULL,
    n_close INTEGER NOT NULL,
    n_stationary INTEGER NOT NULL,
    night_scatter_mag REAL,
    outburst_mag REAL,
    moon_of TEXT NOT NULL,
    seen_mjd_utc REAL,
    seen_ra_deg REAL,
    seen_dec_deg REAL,
    ra_rate_deg_day REAL,
    dec_rate_deg_day REAL,
    follows TEXT NOT NULL,
    follows_how TEXT NOT NULL
);
CREATE INDEX evidence_by_time ON evidence (seen_mjd_utc);
CREATE INDEX evidence_of_impacts ON evidence (impact_mjd_utc) WHERE possible_impact;

CREATE INDEX sent_by_orbit ON sent_detections (orbit_id, trk_sub, submission_id);
