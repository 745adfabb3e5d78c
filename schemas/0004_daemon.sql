-- Kafka positions and gaps by stream, and the ledger of what operators have done.

CREATE TABLE stream_offsets (
    stream TEXT NOT NULL,
    topic TEXT NOT NULL,
    partition INTEGER NOT NULL,
    next_offset INTEGER NOT NULL,
    last_digest TEXT, -- of the last message read; a recreated topic holds another one in its place
    last_offset INTEGER, -- of that message. Transaction markers may lie between it and next_offset.
    topic_id TEXT, -- the broker's, if it gives one; a recreated topic has another
    read_before INTEGER NOT NULL DEFAULT 0, -- how far reading had come when an operator set it back
    PRIMARY KEY (stream, topic, partition)
) WITHOUT ROWID;

CREATE TABLE stream_plans (
    stream TEXT PRIMARY KEY,
    observatory TEXT,
    first_topic_mjd INTEGER -- the earliest date whose topics are still followed
) WITHOUT ROWID;

INSERT INTO stream_plans
SELECT
    coalesce((SELECT json_extract(value, '$.name') FROM meta WHERE key = 'consumer'), 'ztf-public'),
    (SELECT json_extract(value, '$.observatory') FROM meta WHERE key = 'consumer'),
    (SELECT json_extract(value, '$') FROM meta WHERE key = 'first_topic_mjd')
WHERE EXISTS (SELECT 1 FROM offsets) OR EXISTS (SELECT 1 FROM gaps)
    OR EXISTS (SELECT 1 FROM meta WHERE key = 'first_topic_mjd');

INSERT INTO stream_offsets (stream, topic, partition, next_offset, last_digest, last_offset)
SELECT stream, topic, partition, next_offset, last_digest, CASE WHEN last_digest IS NOT NULL THEN next_offset - 1 END
FROM offsets, stream_plans;

DROP TABLE offsets;
ALTER TABLE stream_offsets RENAME TO offsets;

ALTER TABLE gaps ADD COLUMN stream TEXT;
UPDATE gaps SET stream = (SELECT stream FROM stream_plans);

-- The ledger's second part: what was done to the store besides its runs.
CREATE TABLE actions (
    action_id INTEGER PRIMARY KEY,
    asked_at TEXT NOT NULL,
    action TEXT NOT NULL,
    subject TEXT NOT NULL, -- a topic, a date or a file
    stream TEXT,
    done_at TEXT, -- NULL while it waits for the daemon
    outcome TEXT
);

-- No run reads these nights' unlinked detections, which expire like any others.
CREATE TABLE skipped_nights (night INTEGER PRIMARY KEY);
