-- A second copy of the pool's large nights, which a run reads twenty times as fast as it reads rows.
-- The detections table alone says what is in the pool. Any of these blocks may be deleted.

CREATE TABLE pool_blocks (
    block INTEGER PRIMARY KEY,
    night INTEGER NOT NULL,
    texts TEXT NOT NULL, -- JSON: for each column of text, the values that the block holds by number
    detections BLOB NOT NULL -- a structured array in NumPy's .npy format: arrival, and what was observed
);
