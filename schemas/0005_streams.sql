-- Several streams in one store: their files, schemas, counts and ids. Stamps, and alerts that wait for the clock.

CREATE TABLE streams (
    name TEXT NOT NULL UNIQUE,
    consumer TEXT NOT NULL -- JSON: the stream's file as last used, without its brokers and registry
);
INSERT INTO streams SELECT json_extract(value, '$.name'), value FROM meta WHERE key = 'consumer';

CREATE TABLE stream_schemas (
    stream TEXT NOT NULL,
    schema_id INTEGER NOT NULL,
    schema BLOB NOT NULL,
    PRIMARY KEY (stream, schema_id)
);

-- alert_counts again, by stream and site. Rows of tables stand under the stream 'tables'.
CREATE TABLE stream_counts (
    stream TEXT NOT NULL,
    observatory TEXT NOT NULL, -- empty for tables that were swept before sites were counted
    outcome TEXT NOT NULL,
    reason TEXT NOT NULL,
    alerts INTEGER NOT NULL,
    PRIMARY KEY (stream, observatory, outcome, reason)
) WITHOUT ROWID;
INSERT INTO stream_counts
SELECT coalesce(name, 'tables'), coalesce(json_extract(consumer, '$.observatory'), ''), outcome, reason, sum(alerts)
FROM alert_counts LEFT JOIN streams GROUP BY outcome, reason;

CREATE TABLE filtered_by_site (
    night INTEGER NOT NULL,
    observatory TEXT NOT NULL,
    obs_id NOT NULL,
    PRIMARY KEY (night, observatory, obs_id)
) WITHOUT ROWID;
INSERT INTO filtered_by_site
SELECT night, coalesce(json_extract(consumer, '$.observatory'), ''), obs_id FROM filtered_alerts LEFT JOIN streams;
DROP TABLE filtered_alerts;
ALTER TABLE filtered_by_site RENAME TO filtered_alerts;

-- The span of each site's integer ids. Only an id inside another site's span can collide.
CREATE TABLE id_spans (
    observatory TEXT PRIMARY KEY,
    lowest INTEGER NOT NULL,
    highest INTEGER NOT NULL
) WITHOUT ROWID;
INSERT INTO id_spans
SELECT observatory, min(obs_id), max(obs_id)
FROM (SELECT observatory, obs_id FROM detections UNION ALL SELECT observatory, obs_id FROM archive)
WHERE typeof(obs_id) = 'integer' GROUP BY observatory;

-- Alerts whose own id another site's detection already had.
CREATE TABLE renamed_ids (
    observatory TEXT NOT NULL,
    survey_id INTEGER NOT NULL,
    obs_id INTEGER NOT NULL UNIQUE,
    PRIMARY KEY (observatory, survey_id)
) WITHOUT ROWID;

CREATE TABLE stamps (
    obs_id NOT NULL UNIQUE,
    night INTEGER NOT NULL,
    greys BLOB NOT NULL -- a square of bytes, row by row from the north, and each row from the east
);
CREATE INDEX stamps_by_night ON stamps (night);

ALTER TABLE quarantine ADD COLUMN stream TEXT;
ALTER TABLE quarantine ADD COLUMN message_key BLOB;
UPDATE quarantine SET stream = (SELECT name FROM streams);

-- Detections dated ahead of the clock. They count as quarantined, but the quarantine's cap does not apply here.
CREATE TABLE held (
    stream TEXT NOT NULL,
    origin TEXT NOT NULL,
    record INTEGER NOT NULL,
    mjd_utc REAL NOT NULL,
    alert TEXT NOT NULL, -- JSON
    stamp BLOB,
    UNIQUE (stream, origin, record, mjd_utc)
);
CREATE INDEX held_by_time ON held (stream, mjd_utc);
