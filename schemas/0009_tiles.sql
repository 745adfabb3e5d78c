-- What runs have prepared, so that later runs need not. A tile is one night of one HEALPix cell (nested, nside 8).
-- The detections table alone says what is in the pool. A detection that is in no tile is prepared and searched again.

-- Each block is now part of a tile. Those of version 8 have no cell, are never read, and leave with their nights.
-- `detections` holds the rows of store.tiles.ROW, end to end. `texts` also has the number that were measured.
ALTER TABLE pool_blocks ADD COLUMN cell INTEGER;
CREATE INDEX pool_blocks_by_tile ON pool_blocks (night, cell);

-- Tracklets, and the short arcs that grew from them, by the tile of their first detections.
-- One is dead as soon as any of its detections has left the pool, or has become fresh again.
CREATE TABLE tracklets (
    block INTEGER PRIMARY KEY,
    night INTEGER NOT NULL,
    cell INTEGER NOT NULL,
    arcs BLOB NOT NULL -- the rows of linking.arcs.ARC, end to end
);
CREATE INDEX tracklets_by_tile ON tracklets (night, cell);
