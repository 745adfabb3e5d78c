"""A small Minor Planet Center, written from its documentation. It shares no code with the product.

It knows which object each position truly belongs to, as its orbit fits would.
"""

import json
import re
from collections import Counter, defaultdict
from dataclasses import dataclass
from datetime import datetime, timedelta

import mpc_designation


class Refused(Exception):
    pass


@dataclass
class Observation:
    name: str
    site: str
    time: datetime
    ra: float
    dec: float
    sub_id: str
    body: object
    designation: str = ""
    is_discovery: bool = False
    is_on_neocp: bool = False

    @property
    def night(self):
        return (self.time - timedelta(hours=20)).date()  # local noon at Palomar

    @property
    def record(self):
        name = mpc_designation.pack(self.designation) if self.designation else self.name
        name = f"{name:12}" if len(name) == 5 else f"{name:>12}"
        day = self.time.day + (self.time - self.time.replace(hour=0, minute=0, second=0, microsecond=0)) / timedelta(1)
        place = f"{_sexagesimal(self.ra / 15, 3)}{'-' if self.dec < 0 else '+'}{_sexagesimal(abs(self.dec), 2)}"
        return f"{name}{'*' if self.is_discovery else ' '} C{self.time:%Y %m} {day:09.6f}{place}{'':21}{self.site}"

    @property
    def sentence(self):
        if self.designation:
            name = f"({self.designation})" if self.designation.isdigit() else self.designation
            fate = f"has been identified as {name}, publication is pending."
        else:
            fate = (
                "is on the NEOCP/PCCP." if self.is_on_neocp else "has been placed in the Isolated Tracklet File (ITF)."
            )
        return f"{self.record} (Lst9aABm0000Bndd010000001) {fate}"


def _sexagesimal(value, decimals):
    minutes, seconds = divmod(round(value * 3600, decimals), 60)
    return f"{minutes // 60:02.0f} {minutes % 60:02.0f} {seconds:0{3 + decimals}.{decimals}f}"


def rows_of(psv):
    rows, names = [], None
    for line in psv.splitlines():
        cells = [cell.strip() for cell in line.split("|")]
        if line[0] in "#!":
            names = None
        elif names is None:
            names = cells
        else:
            rows.append(defaultdict(str, zip(names, cells)))
    return rows


def fault_of(observations):
    """Of a new linkage, by "Criteria for Accepting or Rejecting Identifications"."""
    nights = Counter(each.night for each in observations)
    days = (max(each.time for each in observations) - min(each.time for each in observations)) / timedelta(1)
    if len(nights) < 3 or days < 3 or (len(nights) == 3 and days > 15):
        return "nights or arc"
    return "single ends" if nights[min(nights)] == nights[max(nights)] == 1 else ""


class MinorPlanetCenter:
    def __init__(self, body_of, known):
        """`body_of` maps an obsSubID to its true object, and `known` some of those to their designations."""
        self.body_of, self.designations, self.observations = body_of, dict(known), []

    def submit(self, psv, acknowledgement=""):
        """Returns the designation e-mail. Whatever would do harm is refused whole."""
        named = defaultdict(list)
        for row in rows_of(psv):
            designation, time = row["permID"] or row["provID"], datetime.fromisoformat(row["obsTime"][:-1])
            place = (float(row["ra"]), float(row["dec"]))
            new = Observation(row["trkSub"], row["stn"], time, *place, row["obsSubID"], self.body_of[row["obsSubID"]])
            if any(abs(old.time - time).total_seconds() < 2 and old.body == new.body for old in self.observations):
                raise Refused("a duplicate")
            if designation and (designation != self.designations.get(new.body) or row["disc"] or row["trkSub"]):
                raise Refused("a wrong designation, or a discovery mark on a known object")
            earlier = [old for old in self.observations if new.name and old.name == new.name]
            if any(not old.is_on_neocp for old in earlier) or bool(earlier) != ("NEOCP" in acknowledgement):
                raise Refused("a trkSub that was used before, or an object of the NEOCP without its keyword")
            named[designation or new.name].append(new)
        if any(1 in Counter(each.night for each in group).values() for group in named.values()):
            raise Refused("a night with a single position")
        lines, first_names = [], {}
        for name, group in named.items():
            self.observations += group
            body = group[0].body
            if "NEO" in acknowledgement:
                for each in group:
                    each.is_on_neocp = True
            elif body in first_names:
                lines.append(f"{name}   ({first_names[body]}")
                self._designate(group)
            elif body in self.designations or not fault_of(group):
                lines += [self._designate(group, name)] if group[0].name else []
                self._designate(group)
                first_names[body] = name
        return "Dear observer,\n\n" + "\n".join(lines) + "\n\nMPC Staff\n"

    def _designate(self, group, name=""):
        body = group[0].body
        is_new = body not in self.designations
        self.designations.setdefault(body, f"2020 RA{len(self.designations)}")
        group[0].is_discovery |= is_new
        for each in group:
            each.designation, each.is_on_neocp = self.designations[body], False
        return f"{name}   {' ' if is_new else '('}{mpc_designation.pack(self.designations[body])}"

    def identify(self, text):
        answer = json.loads(text)
        assert {"name", "email"} <= answer["header"].keys() and not re.search(r"[][{}]", answer["header"]["name"])
        assert len(answer["links"]) <= 100
        for link in answer["links"].values():
            group = []
            for name, day, site in link["trksubs"]:
                found = [
                    each
                    for each in self.observations
                    if (each.name, f"{each.time:%Y%m%d}", each.site) == (name, day, site)
                ]
                if not found or found[0].designation:
                    raise Refused("no such tracklet in the ITF")
                group += found
            if len({each.body for each in group}) > 1 or (not link.get("designations") and fault_of(group)):
                raise Refused("no linkage")
            self._designate(group)

    def wamo(self, *names):
        """Its JSON, and its text."""
        found = {f"{name} I41": [each for each in self.observations if each.name == name] for name in names}
        entries = {
            query: [
                {"iau_desig": each.designation or None, "obs80": each.record, "obssubid": each.sub_id}
                | {
                    "status": "p" if each.designation else None if each.is_on_neocp else "I",
                    "status_decoded": each.sentence,
                }
                for each in group
            ]
            for query, group in found.items()
        }
        answer = {"found": [{query: each} for query, each in entries.items() if each], "malformed": []}
        answer["not_found"] = [query for query, each in entries.items() if not each]
        return json.dumps(answer), "\n".join(each.sentence for group in found.values() for each in group)
