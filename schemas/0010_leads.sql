-- Leads: arcs too short for an orbit. docs/leads.md explains the columns. Users know lead 12 as L12.

CREATE TABLE leads (
    lead INTEGER PRIMARY KEY AUTOINCREMENT,
    state TEXT NOT NULL CHECK (state IN ('live', 'orbit', 'known', 'merged', 'refuted', 'expired')),
    became TEXT NOT NULL DEFAULT '', -- the orbit, designation or lead that took its detections
    verdict TEXT NOT NULL, -- 'impact', 'near-earth' or '', as last announced
    night INTEGER NOT NULL, -- of its last detection
    obs_ids TEXT NOT NULL, -- JSON
    abundance TEXT NOT NULL, -- JSON: the factors on the population model by which it was judged
    unconfirmed INTEGER, -- if it was judged on arrival and no run has seen it yet: the newest arrival then
    followed INTEGER NOT NULL DEFAULT 0, -- a user has added observations to it
    kept INTEGER NOT NULL DEFAULT 0, -- it has been announced or followed, so its row stays for ever
    judged_at TEXT NOT NULL,
    ended_at TEXT,
    n_obs INTEGER NOT NULL,
    n_nights INTEGER NOT NULL,
    p_real REAL,
    p_near_earth REAL,
    p_impact REAL,
    impact_mjd_utc REAL,
    sigma_impact_days REAL,
    p_artificial REAL,
    possible_artificial INTEGER NOT NULL,
    first_mjd_utc REAL NOT NULL,
    last_mjd_utc REAL NOT NULL,
    observatory TEXT NOT NULL,
    ra_deg REAL NOT NULL,
    dec_deg REAL NOT NULL,
    rate_deg_day REAL,
    position_angle_deg REAL,
    v_mag REAL,
    distance_au REAL,
    h_mag REAL,
    rms_arcsec REAL,
    note TEXT NOT NULL
);
CREATE INDEX leads_by_state ON leads (state, night);
CREATE INDEX leads_with_verdicts ON leads (verdict) WHERE state = 'live' AND verdict != '';

-- The latest lead of each detection.
CREATE TABLE lead_detections (
    obs_id NOT NULL PRIMARY KEY,
    lead INTEGER NOT NULL
) WITHOUT ROWID;

-- What a lead was, each time that its detections or its verdict changed.
CREATE TABLE lead_history (
    lead INTEGER NOT NULL,
    judged_at TEXT NOT NULL,
    n_obs INTEGER NOT NULL,
    p_real REAL,
    p_near_earth REAL,
    p_impact REAL,
    verdict TEXT NOT NULL
);
CREATE INDEX lead_history_by_lead ON lead_history (lead);

CREATE TABLE announcements (
    announcement_id INTEGER PRIMARY KEY AUTOINCREMENT,
    verdict TEXT NOT NULL, -- or the state in which the lead ended
    event TEXT -- JSON, with the fields of lead_event.avsc, until the webhook has taken it
);
CREATE INDEX announcements_by_verdict ON announcements (verdict);
CREATE INDEX announcements_waiting ON announcements (announcement_id) WHERE event IS NOT NULL;

-- Orbits' sampled chance of being near-Earth. It is NULL for those that an earlier release measured.
ALTER TABLE evidence ADD COLUMN p_near_earth REAL;
