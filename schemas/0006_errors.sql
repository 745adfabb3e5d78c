-- What is known and learned of position errors, orbits that are one object, and comets' non-gravitational terms.

ALTER TABLE detections ADD COLUMN sigma_assumed INTEGER; -- 1 where the sigmas are a default, and not the observer's
ALTER TABLE detections ADD COLUMN trail_arcsec REAL;
ALTER TABLE archive ADD COLUMN sigma_assumed INTEGER;
ALTER TABLE archive ADD COLUMN trail_arcsec REAL;

ALTER TABLE orbits ADD COLUMN extra_sigma_arcsec REAL DEFAULT 0;
ALTER TABLE orbits ADD COLUMN same_object_as INTEGER; -- the orbit that stands for the object, where no one fit holds
ALTER TABLE orbits ADD COLUMN a1_au_day2 REAL;
ALTER TABLE orbits ADD COLUMN a2_au_day2 REAL;
ALTER TABLE orbits ADD COLUMN a3_au_day2 REAL;
ALTER TABLE orbits ADD COLUMN sigma_a1_au_day2 REAL;
ALTER TABLE orbits ADD COLUMN sigma_a2_au_day2 REAL;
ALTER TABLE orbits ADD COLUMN sigma_a3_au_day2 REAL;
CREATE INDEX orbits_by_same_object ON orbits (same_object_as) WHERE same_object_as IS NOT NULL;

-- A detection's error is hypot(scale * its sigma, floor_arcsec). Along its track, its rate times timing_seconds adds.
CREATE TABLE site_errors (
    observatory TEXT NOT NULL,
    sigma_assumed INTEGER NOT NULL, -- a site's detections with and without errors of their own are learned apart
    scale REAL NOT NULL,
    floor_arcsec REAL NOT NULL,
    timing_seconds REAL NOT NULL,
    stated_arcsec REAL NOT NULL, -- the median sigma, as it was read
    detections INTEGER NOT NULL, -- that these were learned from
    tail REAL NOT NULL, -- widens covariances, for outliers and for the errors that a night's detections share
    PRIMARY KEY (observatory, sigma_assumed)
) WITHOUT ROWID;

-- How late a site's times were on a night, by the catalogue objects that it saw.
CREATE TABLE clock_offsets (
    observatory TEXT NOT NULL,
    night INTEGER NOT NULL,
    offset_seconds REAL NOT NULL,
    sigma_seconds REAL NOT NULL,
    objects INTEGER NOT NULL,
    PRIMARY KEY (observatory, night)
) WITHOUT ROWID;
